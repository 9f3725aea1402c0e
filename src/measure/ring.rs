//! The last few of a series.

/// Keeps the newest `N` values, in place.
#[derive(Clone, Debug)]
pub(super) struct Ring<T, const N: usize> {
    values: [T; N],
    pushed: u64,
}

impl<T: Copy + Default, const N: usize> Default for Ring<T, N> {
    fn default() -> Self {
        Self { values: [T::default(); N], pushed: 0 }
    }
}

impl<T: Copy, const N: usize> Ring<T, N> {
    #[inline]
    pub(super) fn push(&mut self, value: T) {
        self.values[(self.pushed % N as u64) as usize] = value;
        self.pushed += 1;
    }

    pub(super) fn newest_first(&self) -> impl Iterator<Item = T> + Clone + '_ {
        let held = self.pushed.min(N as u64) as usize;
        let (newer, older) = self.values[..held].split_at((self.pushed % N as u64) as usize);
        newer.iter().rev().chain(older.iter().rev()).copied()
    }
}
