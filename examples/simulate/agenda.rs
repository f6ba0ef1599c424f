//! Things that fall due at later steps, in little enough memory to stay in the processor's cache.

/// A timing wheel. Each step's items form a list within one vector, whose places are reused.
pub struct Agenda<T> {
    heads: Vec<Option<u32>>,
    entries: Vec<Option<(T, Option<u32>)>>,
    vacant: Vec<u32>,
}

impl<T> Agenda<T> {
    /// Nothing may fall due more than `horizon` steps ahead.
    pub fn new(horizon: u32) -> Self {
        Self {
            heads: vec![None; (horizon as usize + 1).next_power_of_two()],
            entries: Vec::new(),
            vacant: Vec::new(),
        }
    }

    pub fn add(&mut self, step: u32, item: T) {
        let place = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as u32 - 1
        });
        let next = self.head(step).replace(place);
        self.entries[place as usize] = Some((item, next));
    }

    /// Takes one of the items that are due at `step`.
    pub fn take(&mut self, step: u32) -> Option<T> {
        let place = (*self.head(step))?;
        let (item, next) = self.entries[place as usize].take()?;
        *self.head(step) = next;
        self.vacant.push(place);
        Some(item)
    }

    fn head(&mut self, step: u32) -> &mut Option<u32> {
        let mask = self.heads.len() - 1;
        &mut self.heads[step as usize & mask]
    }
}
