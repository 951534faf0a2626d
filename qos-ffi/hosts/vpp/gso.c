// Cutting GSO packets into the frames that the wire will carry. Scheduled whole, each would hold
// the link for up to 64 kB, and every promise would have to allow for that.
#include "qos_sched.h"

#include <vnet/ip/ip.h>
#include <vnet/tcp/tcp_packet.h>

#include <vnet/gso/gso.h>
#include <vnet/interface_output.h>

// VPP's segments still have the whole packet's lengths in the headers of any tunnel.
static void finish_tunnel(vlib_main_t *vm, vlib_buffer_t *segment) {
    u8 *end = vlib_buffer_get_tail(segment);
    u8 *ip = segment->data + vnet_buffer2(segment)->outer_l3_hdr_offset;
    if (ip[0] >> 4 == 4) {
        ((ip4_header_t *)ip)->length = clib_host_to_net_u16(end - ip);
    } else {
        ((ip6_header_t *)ip)->payload_length = clib_host_to_net_u16(end - ip - sizeof(ip6_header_t));
    }
    if (vnet_buffer(segment)->oflags & VNET_BUFFER_OFFLOAD_F_TNL_VXLAN) {
        udp_header_t *udp = (udp_header_t *)(segment->data + vnet_buffer2(segment)->outer_l4_hdr_offset);
        udp->length = clib_host_to_net_u16(end - (u8 *)udp);
        udp->checksum = 0;
    }
    vnet_calc_outer_checksums_inline(vm, segment);
}

u32 *qos_sched_segment(vlib_main_t *vm, u32 index) {
    vnet_interface_per_thread_data_t *own = &vnet_get_main()->interface_main.per_thread_data[vm->thread_index];
    vlib_buffer_t *whole = vlib_get_buffer(vm, index);
    bool is_in_tunnel = vnet_buffer(whole)->oflags & VNET_BUFFER_OFFLOAD_F_TNL_MASK;
    u32 headers = vnet_buffer(whole)->l4_hdr_offset - whole->current_data + vnet_buffer2(whole)->gso_l4_hdr_sz;
    // VPP's own GSO node expects to find its vector empty, so the plugin keeps another.
    static __thread u32 *segments;
    vec_reset_length(segments);
    if (!vnet_buffer2(whole)->gso_size || headers > whole->current_length || headers >= vlib_buffer_length_in_chain(vm, whole)) {
        // There is nothing to cut.
        vec_add1(segments, index);
        return segments;
    }
    if (gso_segment_buffer_inline(vm, own, whole, /* is_l2 */ 1)) {
        vec_append(segments, own->split_buffers);
    }
    vec_reset_length(own->split_buffers);
    vlib_buffer_free_one(vm, index);
    for (u32 at = 0; is_in_tunnel && at < vec_len(segments); at++) {
        finish_tunnel(vm, vlib_get_buffer(vm, segments[at]));
    }
    return vec_len(segments) ? segments : NULL;
}
