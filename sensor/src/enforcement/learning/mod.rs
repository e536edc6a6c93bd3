//! What Discover has learned, and what it could not learn.

pub mod outbox;
mod protected;
mod unlearned;

pub use self::{
    outbox::Outbox,
    protected::{Change, Protected, Protection, Review},
    unlearned::{Unlearned, UnlearnedUse},
};
