//! What tells one kind of job from another. Nothing here allocates.

use super::label::Label;
use std::any::{TypeId, type_name};
use std::fmt;
use std::hash::{Hash, Hasher};
use std::panic::Location;

/// The most characters of a closure's name that are shown.
const MAX_PATH: usize = 160;

#[derive(Clone, Copy, Debug)]
#[allow(clippy::large_enum_variant, reason = "a `Dispatch` is `Copy` and may not allocate")]
pub(crate) enum Name {
    Code(Code),
    Label(Label),
}

/// What a job without a label is known by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Code {
    Site(Site),
    #[cfg_attr(not(feature = "internal"), allow(dead_code, reason = "only C has them"))]
    Function(Function),
}

/// A closure's type, and the call that submitted it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Site {
    /// Two closures in one function have the same type name, so only this tells them apart.
    closure: TypeId,
    type_name: &'static str,
    call: &'static Location<'static>,
}

/// A C function.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Function {
    pub address: usize,
    /// Finds the symbol at an address. `None` means that it may succeed later.
    pub symbol: fn(usize) -> Option<String>,
}

impl Name {
    #[inline(always)]
    #[track_caller]
    pub fn of<F>() -> Self {
        let (closure, call) = (typeid::of::<F>(), Location::caller());
        Self::Code(Code::Site(Site { closure, type_name: type_name::<F>(), call }))
    }
}

impl Hash for Code {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match self {
            Self::Site(site) => (site.closure, u64::from(site.call.line())).hash(hasher),
            Self::Function(function) => hasher.write_u64(function.address as u64),
        }
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.type_name.split("::{{closure}}").flat_map(str::chars);
        path.take(MAX_PATH).try_for_each(|c| write!(f, "{c}"))?;
        let file = self.call.file().rsplit(['/', '\\']).next().unwrap_or_default();
        write!(f, " ({file}:{})", self.call.line())
    }
}

impl PartialEq for Site {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        // A call that was inlined in two places may have two copies of its location.
        let same_call = std::ptr::eq(self.call, other.call) || self.call == other.call;
        self.closure == other.closure && same_call
    }
}

impl PartialEq for Function {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.address == other.address
    }
}

/// The text of some code, and which it is of those that would be shown alike, counting from 1.
pub(super) struct Numbered<T>(pub T, pub u32);

impl<T: fmt::Display> Numbered<T> {
    pub fn label(&self) -> Label {
        use std::io::Write;
        // There is room for a site's path in the widest characters, and a file's name.
        let mut text = std::io::Cursor::new([0; 4 * MAX_PATH + 384]);
        let _ = write!(text, "{self}");
        Label::new(&String::from_utf8_lossy(&text.get_ref()[..text.position() as usize]))
    }
}

impl<T: fmt::Display> fmt::Display for Numbered<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(text, 1) => text.fmt(f),
            Self(text, number) => write!(f, "{text} #{number}"),
        }
    }
}
