//! An exact LRU set that touches one line of memory per access, since waiting for memory is
//! most of what a simulation does.

use std::collections::VecDeque;
use std::hint::black_box;

use crate::model::Key;

/// Accesses are numbered from 1. A key is cached if its last access is `oldest` or later.
#[derive(Clone)]
pub struct Cache {
    capacity: usize,
    len: usize,
    /// A hash table with linear probing. Evicted keys stay in it until the next sweep.
    slots: Vec<Slot>,
    slots_used: usize,
    oldest: u32,
    /// For each access from `oldest` on, whether it is still the last of its key.
    is_last: VecDeque<bool>,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    key: Key,
    /// Zero if the slot is empty.
    last_access: u32,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            len: 0,
            slots: vec![Slot::default(); 3 * capacity],
            slots_used: 0,
            oldest: 1,
            is_last: VecDeque::new(),
        }
    }

    /// Starts to load the memory that touching `key` will need.
    pub fn prefetch(&self, key: Key) {
        black_box(self.slots[self.home(key)].key);
    }

    /// Says whether `key` is cached. If so, it becomes the most recently used.
    pub fn get(&mut self, key: Key) -> bool {
        self.slots[self.find(key)].last_access >= self.oldest && self.touch(key)
    }

    /// Caches `key`, and says whether it was there already.
    pub fn touch(&mut self, key: Key) -> bool {
        let last_access = self.oldest + self.is_last.len() as u32;
        self.is_last.push_back(true);
        let previous = self.store(Slot { key, last_access });
        let place = previous.last_access.checked_sub(self.oldest);
        match place {
            Some(place) => self.is_last[place as usize] = false,
            None if self.len < self.capacity => self.len += 1,
            None => self.evict(),
        }
        place.is_some()
    }

    fn home(&self, key: Key) -> usize {
        let hash = u64::from(key.wrapping_mul(0x9e37_79b9));
        ((hash * self.slots.len() as u64) >> 32) as usize
    }

    /// The key's slot, or the empty one that it would take.
    fn find(&self, key: Key) -> usize {
        let mut at = self.home(key);
        while self.slots[at].key != key && self.slots[at].last_access != 0 {
            at = if at + 1 == self.slots.len() { 0 } else { at + 1 };
        }
        at
    }

    /// Returns what the key's slot held before.
    fn store(&mut self, slot: Slot) -> Slot {
        let at = self.find(slot.key);
        self.slots_used += usize::from(self.slots[at].last_access == 0);
        std::mem::replace(&mut self.slots[at], slot)
    }

    fn evict(&mut self) {
        while let Some(was_last) = self.is_last.pop_front() {
            self.oldest += 1;
            if was_last {
                break;
            }
        }
        if self.slots_used > 2 * self.capacity {
            self.sweep();
        }
    }

    fn sweep(&mut self) {
        let mut cached = self.slots.clone();
        cached.retain(|slot| slot.last_access >= self.oldest);
        self.slots.fill(Slot::default());
        self.slots_used = 0;
        for slot in cached {
            self.store(slot);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_list_in_order_of_use() {
        let (mut cache, mut list) = (Cache::new(20), Vec::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let key = rng.u32(..50);
            assert_eq!(cache.get(key), list.contains(&key));
            assert_eq!(cache.touch(key), list.contains(&key));
            list.retain(|&other| other != key);
            list.insert(0, key);
            list.truncate(20);
        }
    }
}
