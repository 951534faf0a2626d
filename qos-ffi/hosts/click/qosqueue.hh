#ifndef QOS_CLICK_QUEUE_HH
#define QOS_CLICK_QUEUE_HH
#include "qosdefinitions.hh"
#include "qoselement.hh"

#include <click/notifier.hh>
#include <click/standard/storage.hh>
#include <click/sync.hh>
#include <click/timer.hh>
#include <qos.h>
CLICK_DECLS

// A qos port between a push input and a pull output. README.md has its keywords and handlers.
class QosQueue : public QosElement {
  public:
    QosQueue();

    const char *class_name() const override { return "QosQueue"; }
    const char *port_count() const override { return "1/1-2"; }
    const char *processing() const override { return "h/lh"; }
    void *cast(const char *name) override;

    int configure(Vector<String> &words, ErrorHandler *errors) override;
    int initialize(ErrorHandler *errors) override;
    bool can_live_reconfigure() const override { return true; }
    void take_state(Element *old, ErrorHandler *errors) override;
    void cleanup(CleanupStage) override;
    void add_handlers() override;

    void push(int, Packet *packet) override;
    Packet *pull(int) override;
    void run_timer(Timer *) override;
#if HAVE_BATCH
    void push_batch(int, PacketBatch *batch) override;
    PacketBatch *pull_batch(int port, unsigned most) override { return Element::pull_batch(port, most); }
#endif

  private:
    class Access;

    // What a configuration makes.
    struct Setup {
        qos_port *port = nullptr;
        uint32_t link = QOS_LINK_ETHERNET;
        bool carries_labels = false;
        // The keywords that handlers do not change, and then what they do.
        Vector<String> fixed_words;
        String discipline;
        QosDefinitions classes{QosDefinitions::CLASSES}, flows{QosDefinitions::FLOWS};
    };

    int make(Setup &made, Vector<String> &words, ErrorHandler *errors);
    qos_result change(int handler, const String &text);
    void write_configuration();
    void show_length();
    void enqueue(Packet *packet);
    Vector<Packet *> drain();
    void kill_lost();
    uint64_t plan_wakeup();
    void set_timer(uint64_t wakeup);
    static void on_drop(void *context, const qos_packet *held);
    static String read_handler(Element *element, void *which);
    static int write_handler(const String &text, Element *element, void *which, ErrorHandler *errors);

    Setup _setup;
    Vector<Packet *> _lost;
    Spinlock _lock;
    Timer _timer;
    uint64_t _planned = QOS_NEVER;
    ActiveNotifier _has_packet;
    // RED and its kind read a queue's length from one of these.
    Storage _storage;
    bool _is_watched = false;
};

CLICK_ENDDECLS
#endif
