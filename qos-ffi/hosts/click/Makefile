CLICK_PREFIX ?= /usr/local
OUT ?= .
CXXFLAGS ?= -O2
SOURCES = package.cc qosqueue.cc qosdefinitions.cc qosdps.cc

$(OUT)/qos.uo: $(SOURCES) $(wildcard *.hh)
	$(CXX) -shared -fPIC -Wall -Wextra -Werror $(CXXFLAGS) -DCLICK_USERLEVEL -DCLICK_PACKAGE -isystem $(CLICK_PREFIX)/include \
		$(SOURCES) $(shell pkg-config --cflags --libs qos) -o $@

install: $(OUT)/qos.uo
	install -D $< $(DESTDIR)$(CLICK_PREFIX)/lib/qos.uo
