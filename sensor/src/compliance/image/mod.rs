//! Checks an image that is not running. Its layers are streamed, and nothing is unpacked.

mod check;
mod config;
mod layers;
mod registry;
mod source;

pub use self::{
    check::check_image,
    config::{adds, has_health_check},
};
