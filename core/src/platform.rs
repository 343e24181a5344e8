//! A pool's listing in the shared page, which only Linux has, and what stands in for that elsewhere.

#[cfg(native)]
pub(crate) use crate::control::Listing;
#[cfg(not(native))]
pub(crate) use elsewhere::*;

#[cfg(not(native))]
mod elsewhere {
    use crate::names::UniqueName;
    use crate::regulator::Inspect;
    use crate::{Access, BuildError};
    use pwqr_agent::sys::sched::Class;
    use std::sync::Arc;

    /// There is no shared page to be listed in.
    pub struct Listing(UniqueName);

    impl Listing {
        pub fn reserve(name: &str) -> Result<Self, BuildError> {
            UniqueName::reserve(name).map(Self)
        }

        pub fn label(&self) -> &str {
            self.0.as_str()
        }

        pub fn trouble() -> Option<String> {
            None
        }

        pub fn open(
            &self,
            _: &Arc<dyn Inspect>,
            _: Access,
            _: Option<Class>,
        ) -> Result<(), BuildError> {
            Ok(())
        }
    }
}
