use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

const MOST: usize = 3000;

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    /// Phases that mostly add, pop or remove take the tree up to three levels and down again.
    #[test]
    fn matches_an_ordered_map_without_growing(
        origin in prop_oneof![Just(0), Just(u64::MAX - 500), any::<u64>()],
        spread_bits in 0..62u32,
        phases in prop::collection::vec(
            (0..3u8, prop::collection::vec((0..10u8, any::<u64>()), 0..2500)), 1..10),
    ) {
        let mut queue = SortedQueue::<PacketId>::default();
        queue.reserve(MOST);
        let reserved = queue.bins.capacity();
        let mut model = BTreeMap::new();
        let key = |(offset, tie): (u64, u64)| Key { rank: origin.wrapping_add(offset), tie };
        let mut serial = 0u32;
        for (mood, steps) in phases {
            for (dice, random) in steps {
                let place = (random >> 2 >> (61 - spread_bits) >> (random % 3 * 9), random % 5);
                match if dice < 3 { dice } else { mood } {
                    0 if model.len() < MOST => {
                        serial += 1;
                        let place = (place.0, place.1 << 32 | u64::from(serial));
                        queue.insert(key(place), PacketId(serial));
                        model.insert(place, PacketId(serial));
                    }
                    1 => {
                        let first = model.pop_first().map(|(place, id)| (key(place), id));
                        prop_assert_eq!(queue.pop(), first);
                    }
                    _ => {
                        let place = model.range(place..).next().map_or(place, |(found, _)| *found);
                        prop_assert_eq!(queue.remove(key(place)), model.remove(&place));
                    }
                }
                prop_assert_eq!(queue.len(), model.len());
                prop_assert!(queue.bins.len() - queue.free.len() <= model.len() / (HALF - 1) + 4);
            }
        }
        for (place, id) in model {
            prop_assert_eq!(queue.pop(), Some((key(place), id)));
        }
        prop_assert_eq!((queue.pop(), queue.bins.capacity()), (None, reserved));
    }
}
