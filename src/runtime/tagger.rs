//! Reads what an item carries, through the closures given to the builder.

use std::hash::{DefaultHasher, Hash, Hasher};

use crate::engine::Tags;

type Reader<T> = Box<dyn Fn(&T, &mut Tags) + Send + Sync>;

pub(crate) struct Tagger<T>(Vec<Reader<T>>);

impl<T> Tagger<T> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    /// Readers run in order, so a setting given twice keeps its later value.
    pub(super) fn push(&mut self, reader: impl Fn(&T, &mut Tags) + Send + Sync + 'static) {
        self.0.push(Box::new(reader));
    }

    /// Adds a reader that the user's own overrides.
    pub(super) fn push_default(&mut self, reader: impl Fn(&T, &mut Tags) + Send + Sync + 'static) {
        self.0.insert(0, Box::new(reader));
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn tags(&self, item: &T) -> Tags {
        let mut tags = Tags::NONE;
        self.0.iter().for_each(|reader| reader(item, &mut tags));
        tags
    }
}

impl<T: 'static> Tagger<T> {
    /// For items that wrap a `T`.
    pub(super) fn within<U: 'static>(self, inner: fn(&U) -> &T) -> Tagger<U> {
        let wrap = |reader: Reader<T>| -> Reader<U> {
            Box::new(move |outer, tags| reader(inner(outer), tags))
        };
        Tagger(self.0.into_iter().map(wrap).collect())
    }
}

/// The same in every run, so that simulations repeat.
pub(super) fn fingerprint(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
