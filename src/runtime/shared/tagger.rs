//! Reads what an item carries, through the closures given to the builder.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use crate::engine::Tags;
use crate::span::{ParentHook, SharedSpan};
use crate::{Failure, RateLimit};

/// What is kept beside an item that the core has no use for. Most items have none.
#[derive(Default)]
pub(crate) struct Luggage {
    /// Where it was sent, or the trace that it continues.
    pub(crate) span: Option<SharedSpan>,
    /// Its tenant, and the limit that it states for that.
    pub(crate) tenant_limit: Option<(u64, RateLimit)>,
    /// Its last.
    pub(crate) failure: Option<Arc<Failure>>,
    pub(crate) names: Names,
}

/// What the program lets an operator see of an item.
#[derive(Clone, Default)]
pub(crate) struct Names {
    pub(crate) key: Option<Arc<str>>,
    pub(crate) tenant: Option<Arc<str>>,
}

/// All that has been read from an item.
pub(crate) struct Tagged {
    pub(crate) tags: Tags,
    pub(crate) luggage: Option<Box<Luggage>>,
}

impl Tagged {
    pub(crate) const NONE: Self = Self { tags: Tags::NONE, luggage: None };

    pub(crate) fn luggage(&mut self) -> &mut Luggage {
        self.tags.wants_exit = true;
        self.luggage.get_or_insert_default()
    }
}

type Reader<T> = Box<dyn Fn(&T, &mut Tagged) + Send + Sync>;

pub(crate) struct Tagger<T> {
    readers: Vec<Reader<T>>,
    pub(crate) span_parent: Option<ParentHook>,
}

impl<T> Tagger<T> {
    pub(crate) fn new() -> Self {
        Self { readers: Vec::new(), span_parent: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.readers.is_empty()
    }

    /// Readers run in order, so a setting given twice keeps its later value.
    pub(crate) fn push(&mut self, reader: impl Fn(&T, &mut Tagged) + Send + Sync + 'static) {
        self.readers.push(Box::new(reader));
    }

    /// Keeps whatever of `tagged` no reader sets.
    #[inline]
    pub(crate) fn read(&self, item: &T, tagged: &mut Tagged) {
        self.readers.iter().for_each(|reader| reader(item, tagged));
        // The tenant may have been read after its limit.
        if let Some((tenant, _)) = tagged.luggage.as_mut().and_then(|it| it.tenant_limit.as_mut()) {
            *tenant = tagged.tags.lane.id;
        }
    }
}

impl<T: 'static> Tagger<T> {
    /// For items that wrap a `T`.
    pub(crate) fn within<U: 'static>(self, inner: fn(&U) -> &T) -> Tagger<U> {
        let wrap = |reader: Reader<T>| -> Reader<U> {
            Box::new(move |outer, tagged| reader(inner(outer), tagged))
        };
        Tagger {
            readers: self.readers.into_iter().map(wrap).collect(),
            span_parent: self.span_parent,
        }
    }
}

/// The same in every run, so that simulations repeat.
pub(crate) fn fingerprint(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
