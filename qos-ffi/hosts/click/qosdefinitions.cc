#include <click/config.h>

#include "qosdefinitions.hh"

#include <algorithm>
#include <click/confparse.hh>
CLICK_DECLS

bool QosDefinitions::exists(qos_port *port, const String &name) const {
    qos_flow flow;
    qos_counters counters = {};
    counters.size = sizeof counters;
    qos_result result = _kind == FLOWS ? qos_port_find_flow(port, name.c_str(), &flow, nullptr)
                                       : qos_port_class_counters(port, name.c_str(), &counters);
    return result >= 0 || result == QOS_ERROR_REFUSED;
}

QosDefinitions::Definition *QosDefinitions::find(const String &name) {
    Definition *found = std::find_if(_defined.begin(), _defined.end(), [&](const Definition &own) { return own.name == name; });
    return found == _defined.end() ? nullptr : found;
}

qos_result QosDefinitions::define(qos_port *port, uint64_t now, const String &keys) {
    // A name is no longer than the keys that it is among. If it has none, the port says so below.
    Vector<char> text(keys.length() + 1, '\0');
    size_t length;
    qos_name_in_keys(keys.c_str(), text.begin(), text.size(), &length);
    String name(text.begin());
    bool existed = exists(port, name);
    qos_result result = _kind == FLOWS ? qos_port_define_flow(port, now, keys.c_str(), nullptr) : qos_port_define_class(port, now, keys.c_str());
    if (result < 0) {
        return result;
    }
    if (Definition *old = existed ? find(name) : nullptr) {
        old->keys = keys;
    } else {
        _defined.push_back({name, keys, existed});
    }
    return result;
}

qos_result QosDefinitions::remove(qos_port *port, uint64_t now, const String &name) {
    qos_result result = _kind == FLOWS ? qos_port_forget_flow(port, now, name.c_str()) : qos_port_remove_class(port, now, name.c_str());
    if (result < 0) {
        return result;
    }
    Definition *own = find(name);
    if (!own || own->is_in_scenario) {
        _removed.push_back(name);
    }
    if (own) {
        _defined.erase(own);
    }
    return result;
}

void QosDefinitions::forget_absent(qos_port *port) {
    auto is_absent = [&](const Definition &own) { return !exists(port, own.name); };
    _defined.erase(std::remove_if(_defined.begin(), _defined.end(), is_absent), _defined.end());
}

void QosDefinitions::write(Vector<String> &words) const {
    String keyword = _kind == FLOWS ? "FLOW " : "CLASS ";
    for (const String &name : _removed) {
        words.push_back("REMOVE_" + keyword + cp_quote(name));
    }
    for (const Definition &own : _defined) {
        words.push_back(keyword + cp_quote(own.keys));
    }
}

CLICK_ENDDECLS
