//! The output port. Its methods are grouped by job in the files beside this one.

mod accounts;
mod catch_up;
mod class_book;
mod classes;
mod clock;
mod config;
mod counters;
mod dequeue;
mod drain;
mod enqueue;
mod flows;
mod footprint;
mod foresight;
mod handover;
mod labels;
mod lateness;
mod managed;
mod overflow;
mod pacer;
mod plugins;
mod profiles;
mod proposals;
mod reconfigure;
mod remnants;
mod reservations;
mod spare_rate;
mod stages;
mod store;
mod ties;
mod till;
mod transit;
mod withdrawal;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use accounts::Accounts;
use catch_up::CatchUp;
use class_book::ClassBook;
use clock::Clock;
pub use config::{DropPolicy, Pacing, PortConfig};
pub use counters::{Count, FlowCounters, PortCounters};
pub use flows::Quote;
use foresight::Foresight;
pub use handover::{Arrival, Dropped, Sent};
use managed::Managed;
use overflow::VictimSearch;
use pacer::Pacer;
use plugins::Plugins;
use profiles::{Profiles, Terms};
pub use proposals::Proposal;
use remnants::Remnants;
use reservations::Reserved;
use spare_rate::SpareRate;
use store::Store;
pub use ties::Ties;
use transit::Transit;

use crate::memory::reserve_total;
use crate::queue::{Fifo, SortedQueue};
use crate::{
    Choice, Contract, Discipline, FlowError, FlowId, LabelCarrier, MAX_BURST as BATCH, PacketId,
    Rate, Registry, SchedulerTraits, SettingError, Size, Time, limits,
};

/// An output port for packets of type `P`: `Bytes`, a handle, anything.
///
/// Every packet that goes in comes back exactly once, as [`Sent`] or, through the `on_drop`
/// argument of whichever call lost it, as [`Dropped`]. To get the last ones back before the port
/// goes away, call [`drain`](Self::drain).
///
/// The caller passes the time, from any origin. A reading up to 1 ms behind the latest counts as
/// the latest; after a larger step back the port carries on as if no time had passed.
///
/// A port has one owner and no lock. It allocates only when it is set up and when flows change.
pub struct Port<P> {
    config: PortConfig,
    registry: Registry,
    plugins: Plugins,
    clock: Clock,
    pacer: Pacer,
    store: Store<P>,
    accounts: Accounts,
    profiles: Profiles,
    carrier: Option<Box<dyn labels::Carrier<P>>>,
    /// Whether that is the host's, and does not only keep stamps within the port.
    has_own_carrier: bool,
    /// Packets that are not yet eligible.
    calendar: SortedQueue,
    /// The calendar's first time, or `Time::MAX`.
    next_due: Time,
    /// Best effort may have been put in the calendar, behind packets that were due.
    holds_best_effort: bool,
    /// How many packets the scheduler has.
    scheduled: usize,
    /// Best effort, while it is not the scheduler's.
    background: Fifo,
    managed: Managed,
    classes: ClassBook,
    spare: SpareRate,
    reserved: Reserved,
    remnants: Remnants,
    catch_up: CatchUp,
    /// Whether any wait would end if the scheduler were quiet.
    awaits_quiet: bool,
    proposals: usize,
    /// Until then, no packet could be sent, though the link was free.
    held_until: Time,
    transit: Transit,
    victims: VictimSearch,
    foresight: Foresight,
    /// Packets taken out of their queues for a moment, newest first.
    in_hand: Vec<PacketId>,
    next_sequence: u64,
    counters: PortCounters,
}

impl<P> Port<P> {
    /// A port with a discipline such as `"token-bucket+sp"`, `"bsfq(bin=2ms)"` or `"rcsp"`.
    pub fn new(
        registry: &Registry,
        discipline: &str,
        config: PortConfig,
    ) -> Result<Self, SettingError> {
        Self::with_discipline(registry, &discipline.parse()?, config)
    }

    /// The same, for a discipline that is already parsed.
    pub fn with_discipline(
        registry: &Registry,
        discipline: &Discipline,
        config: PortConfig,
    ) -> Result<Self, SettingError> {
        config.check()?;
        let classes = ClassBook::new(&config.link);
        let mut port = Self {
            registry: registry.clone(),
            plugins: Plugins::new(registry, discipline, &config, &classes, Time::ZERO)?,
            clock: Clock::default(),
            pacer: Pacer::new(&config),
            store: Store::new(config.link.overhead),
            accounts: Accounts::default(),
            profiles: Profiles::default(),
            carrier: None,
            has_own_carrier: false,
            calendar: SortedQueue::default(),
            next_due: Time::MAX,
            holds_best_effort: false,
            scheduled: 0,
            background: Fifo::default(),
            managed: Managed::default(),
            classes,
            spare: SpareRate::default(),
            reserved: Reserved::default(),
            remnants: Remnants::default(),
            catch_up: CatchUp::default(),
            awaits_quiet: false,
            proposals: 0,
            held_until: Time::ZERO,
            transit: Transit::default(),
            victims: VictimSearch::default(),
            foresight: Foresight::default(),
            in_hand: Vec::new(),
            next_sequence: 0,
            counters: PortCounters::default(),
            config,
        };
        port.reserve_packets(port.config.packet_capacity())?;
        port.open_best_effort()?;
        port.keep_stamps();
        if port.config.report_eligibility {
            port.store.keep_notes();
        }
        Ok(port)
    }

    fn open_best_effort(&mut self) -> Result<(), SettingError> {
        let (index, contract) = (FlowId::BEST_EFFORT.index, self.best_effort_contract());
        self.accounts.open_at(index);
        self.record(index, Terms::best_effort(contract));
        self.set_manager(
            index,
            self.registry.manager(self.config.best_effort.as_ref(), &self.config.link)?,
        );
        self.introduce_best_effort();
        Ok(())
    }

    fn best_effort_contract(&self) -> Contract {
        Contract {
            max_packet: self.config.link.max_packet,
            is_best_effort: true,
            ..Contract::default()
        }
    }

    /// Raises the number of packets that the port may hold. It never lowers it.
    pub fn reserve_packets(&mut self, max_packets: usize) -> Result<(), SettingError> {
        SettingError::check_range("max_packets", max_packets, 1, limits::MAX_PACKETS)?;
        self.grow(max_packets);
        Ok(())
    }

    fn grow(&mut self, max_packets: usize) {
        self.store.reserve(max_packets);
        reserve_total(&mut self.in_hand, self.store.capacity());
        self.plugins.scheduler.reserve(self.store.slots());
        self.reserve_calendar();
    }

    fn reserve_calendar(&mut self) {
        if self.plugins.regulates {
            self.calendar.reserve(self.store.capacity());
        }
    }

    /// Has the port read each arriving packet's [`Label`](crate::Label), and write one as it leaves.
    pub fn carry_labels(&mut self, carrier: impl LabelCarrier<P> + 'static) {
        self.store.keep_notes();
        self.carrier = Some(Box::new(carrier));
        self.has_own_carrier = true;
    }

    /// Whether it has been given a carrier.
    #[doc(hidden)]
    pub fn carries_labels(&self) -> bool {
        self.has_own_carrier
    }

    /// Whether any of its regulators so far needs labels, from the port before it or for the next.
    pub fn uses_labels(&self) -> bool {
        self.plugins.regulators.iter().any(|installed| installed.regulator.uses_labels())
    }

    fn keep_stamps(&mut self) {
        if self.plugins.traits.reads_stamps && self.carrier.is_none() {
            self.carry_labels(crate::label::NoLabels);
            self.has_own_carrier = false;
        }
    }

    /// The settings it was made with.
    pub fn config(&self) -> &PortConfig {
        &self.config
    }

    /// Its discipline.
    pub fn discipline(&self) -> &Discipline {
        &self.plugins.discipline
    }

    /// Its admission test, if the registry had one for it.
    pub fn admission(&self) -> Option<&Choice> {
        self.plugins.admission_choice.as_ref()
    }

    /// The sum of its flows' rates, overhead included.
    pub fn reserved_rate(&self) -> Rate {
        self.spare.reserved_rate()
    }

    /// The buffer that its promises have set aside.
    pub fn reserved_buffer(&self) -> Size {
        Size::bytes(self.reserved.bytes)
    }

    /// The most that its flows' eligible packets can amount to, if its admission test knows.
    pub fn backlog_bound(&self) -> Option<Size> {
        self.plugins.admission.backlog()
    }

    /// What its scheduler says of itself.
    pub fn scheduler_traits(&self) -> SchedulerTraits {
        self.plugins.traits
    }

    /// The most packets that it can hold.
    pub fn max_packets(&self) -> usize {
        self.store.capacity()
    }

    /// What became of all the packets.
    pub fn counters(&self) -> &PortCounters {
        &self.counters
    }

    /// What became of one flow's packets.
    pub fn flow_counters(&self, flow: FlowId) -> Result<FlowCounters, FlowError> {
        self.accounts.counters(flow).ok_or(FlowError::Stale)
    }
}

impl<P> fmt::Debug for Port<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Port")
            .field("discipline", self.discipline())
            .field("config", &self.config)
            .field("counters", &self.counters)
            .finish_non_exhaustive()
    }
}
