VPP_PREFIX ?= /usr
OUT ?= .
CFLAGS ?= -O2
PYTHON ?= python3

# The packet path is built once for each of these kinds of processor, and VPP picks one when it starts.
ifneq (,$(findstring x86_64,$(shell $(CC) -dumpmachine)))
BASELINE = -march=x86-64-v2
VARIANTS = x86_64_v3 x86_64_v4
else ifneq (,$(findstring aarch64,$(shell $(CC) -dumpmachine)))
BASELINE = -march=armv8-a+crc
VARIANTS = neoversen1
endif
FLAGS_x86_64_v3 = -march=x86-64-v3
FLAGS_x86_64_v4 = -march=x86-64-v4
FLAGS_neoversen1 = -march=armv8.2-a+crc+crypto -mtune=neoverse-n1

BUILD = $(OUT)/build
NODES = enqueue_node send_node
OBJECTS = $(patsubst %.c,$(BUILD)/%.o,$(wildcard *.c)) $(foreach variant,$(VARIANTS),$(NODES:%=$(BUILD)/%.$(variant).o))
COMPILE = $(CC) -c -fPIC -fvisibility=hidden -fno-strict-aliasing -Wall -Wextra -Werror $(BASELINE) $(CFLAGS) \
	-isystem $(VPP_PREFIX)/include -isystem $(BUILD) $(shell pkg-config --cflags qos)
GENERATE = $(PYTHON) $(VPP_PREFIX)/bin/vppapigen --includedir $(VPP_PREFIX)/include --input qos_sched.api --outputdir $(BUILD)
# See memory.c.
WRAPPED = malloc calloc realloc posix_memalign free

all: $(OUT)/qos_sched_plugin.so $(OUT)/qos_sched.api.json

$(OUT)/qos_sched_plugin.so: $(OBJECTS)
	$(CC) -shared $(LDFLAGS) $^ $(WRAPPED:%=-Wl,--wrap=%) -Wl,--exclude-libs,ALL,--gc-sections \
		$(patsubst -lqos,-l:libqos.a,$(shell pkg-config --static --libs qos)) -o $@

$(OUT)/qos_sched.api.json: qos_sched.api | $(BUILD)
	$(GENERATE) JSON --output $@

$(BUILD)/qos_sched.api.h: qos_sched.api | $(BUILD)
	$(GENERATE) --output $@

$(BUILD)/api.o: $(BUILD)/qos_sched.api.h

$(BUILD)/%.o: %.c $(wildcard *.h) | $(BUILD)
	$(COMPILE) $< -o $@

define VARIANT_RULE
$(BUILD)/%.$(1).o: %.c $(wildcard *.h) | $(BUILD)
	$$(COMPILE) $(FLAGS_$(1)) -DCLIB_MARCH_VARIANT=$(1) $$< -o $$@
endef
$(foreach variant,$(VARIANTS),$(eval $(call VARIANT_RULE,$(variant))))

$(BUILD):
	mkdir -p $@

.PHONY: all
