//! Which files, directories and mounts a workload's rules cover, and the marks that each needs.
//!
//! It reaches the kernel only through [`Tree`], so its tests run on a model. `ignoring`, `image_links`
//! and `opened` work on the real [`Disk`] alone.

#![forbid(clippy::disallowed_methods)]

mod content;
mod copies;
mod disk;
pub mod ignoring;
pub mod image_links;
mod index;
mod marking;
#[cfg(test)]
pub mod model;
mod mounts;
pub mod moves;
mod needs;
mod node;
pub mod opened;
pub mod replan;
pub mod scan;
pub mod secrecy;
mod tree;

pub use self::{
    content::{Content, MAX_HASHED},
    copies::MAX_COPIED,
    disk::Disk,
    marking::Coverage,
    needs::Needs,
    node::Node,
    tree::Tree,
};
