//! What Discover has learned, and what it could not learn.

mod unlearned;

pub use self::unlearned::{Unlearned, UnlearnedUse};
