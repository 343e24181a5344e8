//! The public types.

// Their methods come first on the page of `Pool`.
mod owner;
mod spawning;

mod abandoned;
mod handle;
#[cfg(feature = "internal")]
mod internal;
mod join_handle;
mod map;
mod options;
mod scope;

pub use abandoned::is_abandoned;
pub use handle::PoolHandle;
pub use join_handle::JoinHandle;
pub use owner::Pool;
pub use scope::{Scope, ScopedJoinHandle};

/// Gives a pool and its handles the same methods, written once. Each reaches the pool by `as_handle`.
macro_rules! for_pool_and_handle {
    ($($methods:tt)*) => {
        impl $crate::Pool { $($methods)* }
        impl $crate::PoolHandle { $($methods)* }
    };
}
pub(crate) use for_pool_and_handle;
