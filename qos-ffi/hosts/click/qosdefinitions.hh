#ifndef QOS_CLICK_DEFINITIONS_HH
#define QOS_CLICK_DEFINITIONS_HH
#include <click/string.hh>
#include <click/vector.hh>
#include <qos.h>
CLICK_DECLS

// A port's flows, or its classes, as configuration and handlers have left them.
class QosDefinitions {
  public:
    enum Kind { CLASSES, FLOWS };

    explicit QosDefinitions(Kind kind) : _kind(kind) {}

    // These change the port too, and nothing if they fail.
    qos_result define(qos_port *port, uint64_t now, const String &keys);
    qos_result remove(qos_port *port, uint64_t now, const String &name);
    // For those that have gone with a class.
    void forget_absent(qos_port *port);

    // Adds the keywords that would make them again.
    void write(Vector<String> &words) const;

  private:
    struct Definition {
        String name, keys;
        bool is_in_scenario;
    };

    bool exists(qos_port *port, const String &name) const;
    Definition *find(const String &name);

    Kind _kind;
    Vector<Definition> _defined;
    // The names of the scenario's own that have been removed.
    Vector<String> _removed;
};

CLICK_ENDDECLS
#endif
