//! What Discover has learned, and what it could not learn.

pub mod outbox;
mod unlearned;

pub use self::{
    outbox::Outbox,
    unlearned::{Unlearned, UnlearnedUse},
};
