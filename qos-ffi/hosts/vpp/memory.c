// The plugin's own heap. The Makefile has the linker send the library's and the plugin's calls of
// `malloc` and its kin here.
//
// VPP would turn them into calls on its main heap, where a `realloc` that fails ends the program, and
// which it locks and walks over for its statistics. The C library's heap suits only large blocks: it
// tidies freed ones later, for milliseconds at a time, in whichever call comes next.
#include "control.h"

#include <sys/mman.h>

void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void __libc_free(void *block);

enum { LARGE_BLOCK = 1 << 20, MALLOC_ALIGNMENT = 16 };

// Only the pages in use take memory. If this runs out, the C library has the rest.
static const size_t ADDRESS_SPACE = 16ull << 30;

static clib_mem_heap_t *own_heap;

void qos_sched_make_heap(void) {
    void *base = mmap(NULL, ADDRESS_SPACE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    own_heap = base == MAP_FAILED ? NULL : clib_mem_create_heap(base, ADDRESS_SPACE, /* is_locked */ 1, "qos-sched");
}

static bool has_block(clib_mem_heap_t *heap, void *block) {
    return heap && pointer_to_uword(block) - pointer_to_uword(clib_mem_get_heap_base(heap)) < clib_mem_get_heap_size(heap);
}

// NULL for a block of the C library's. What that allocates for its callers, as in `realpath`, comes from VPP.
static clib_mem_heap_t *heap_of(void *block) {
    return has_block(own_heap, block) ? own_heap : has_block(clib_mem_main.main_heap, block) ? clib_mem_main.main_heap : NULL;
}

static void *allocate(size_t size, size_t alignment) {
    void *block = own_heap && size < LARGE_BLOCK ? clib_mem_heap_alloc_aligned_or_null(own_heap, size, alignment) : NULL;
    return block ?: __libc_memalign(alignment, size);
}

void *__wrap_malloc(size_t size) {
    return allocate(size, MALLOC_ALIGNMENT);
}

void *__wrap_calloc(size_t count, size_t size) {
    size_t total;
    if (__builtin_mul_overflow(count, size, &total) || total >= LARGE_BLOCK) {
        return __libc_calloc(count, size);
    }
    void *block = __wrap_malloc(total);
    return block ? memset(block, 0, total) : NULL;
}

int __wrap_posix_memalign(void **block, size_t alignment, size_t size) {
    *block = allocate(size, alignment);
    return *block ? 0 : ENOMEM;
}

void __wrap_free(void *block) {
    clib_mem_heap_t *heap = heap_of(block);
    if (heap) {
        clib_mem_heap_free(heap, block);
    } else {
        __libc_free(block);
    }
}

void *__wrap_realloc(void *block, size_t size) {
    if (!heap_of(block)) {
        return __libc_realloc(block, size);
    }
    void *moved = __wrap_malloc(size);
    if (moved) {
        memcpy(moved, block, clib_min(size, clib_mem_size(block)));
        __wrap_free(block);
    }
    return moved;
}
