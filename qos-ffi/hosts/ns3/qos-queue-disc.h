#ifndef QOS_QUEUE_DISC_H
#define QOS_QUEUE_DISC_H

#include <ns3/event-id.h>
#include <ns3/queue-disc.h>
#include <qos.h>

namespace ns3 {

// One port of a qos scenario. It paces itself, so it must be a root queue disc.
class QosQueueDisc : public QueueDisc {
  public:
    static TypeId GetTypeId();
    QosQueueDisc();
    ~QosQueueDisc() override;

    // For the functions of qos.h. Null until the simulation has started.
    qos_port *GetPort() const {
        m_isPortShared = true;
        return m_port;
    }
    // The port's counters and promises, for people to read.
    std::string GetReport() const;

  protected:
    void DoDispose() override;

  private:
    class Shelf;

    bool DoEnqueue(Ptr<QueueDiscItem> item) override;
    Ptr<QueueDiscItem> DoDequeue() override;
    bool CheckConfig() override;
    void InitializeParams() override;
    void ScheduleRun();
    qos_flow TransitFlow();
    static void OnDrop(void *context, const qos_packet *packet);

    std::string m_scenario, m_portName;
    qos_port *m_port = nullptr;
    qos_flow m_transitFlow = QOS_BEST_EFFORT;
    bool m_knowsTransitFlow = false;
    mutable bool m_isPortShared = false;
    Ptr<Shelf> m_shelf;
    EventId m_run;
};

} // namespace ns3

#endif
