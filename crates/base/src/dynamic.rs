//! Settings whose type only their plugin knows.

use std::{any::Any, fmt::Debug, sync::Arc};

/// Lets a reload tell whether settings behind a trait object have changed.
pub trait Comparable: Any + Debug + Send + Sync {
    fn equals(&self, other: &dyn Any) -> bool;
    fn as_any(&self) -> &dyn Any;
}

impl<T: Any + Debug + Send + Sync + Eq> Comparable for T {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}

#[derive(Debug)]
pub struct Dynamic<T: ?Sized>(pub Arc<T>);

impl<T: ?Sized> Clone for Dynamic<T> {
    fn clone(&self) -> Self {
        Dynamic(self.0.clone())
    }
}

impl<T: ?Sized + Comparable> PartialEq for Dynamic<T> {
    fn eq(&self, other: &Self) -> bool {
        T::equals(&self.0, T::as_any(&other.0))
    }
}

impl<T: ?Sized + Comparable> Eq for Dynamic<T> {}
