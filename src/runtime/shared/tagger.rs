//! Reads what an item carries, through the closures given to the builder.

use std::hash::{DefaultHasher, Hash, Hasher};

use crate::engine::Tags;

type Reader<T> = Box<dyn Fn(&T, &mut Tags) + Send + Sync>;

pub(crate) struct Tagger<T>(Vec<Reader<T>>);

impl<T> Tagger<T> {
    pub(crate) fn new() -> Self {
        Self(Vec::new())
    }

    /// Readers run in order, so a setting given twice keeps its later value.
    pub(crate) fn push(&mut self, reader: impl Fn(&T, &mut Tags) + Send + Sync + 'static) {
        self.0.push(Box::new(reader));
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn tags(&self, item: &T) -> Tags {
        self.tags_over(Tags::NONE, item)
    }

    /// Keeps whatever of `tags` no reader sets.
    #[inline]
    pub(crate) fn tags_over(&self, mut tags: Tags, item: &T) -> Tags {
        self.0.iter().for_each(|reader| reader(item, &mut tags));
        tags
    }
}

impl<T: 'static> Tagger<T> {
    /// For items that wrap a `T`.
    pub(crate) fn within<U: 'static>(self, inner: fn(&U) -> &T) -> Tagger<U> {
        let wrap = |reader: Reader<T>| -> Reader<U> {
            Box::new(move |outer, tags| reader(inner(outer), tags))
        };
        Tagger(self.0.into_iter().map(wrap).collect())
    }
}

/// The same in every run, so that simulations repeat.
pub(crate) fn fingerprint(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
