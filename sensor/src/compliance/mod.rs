//! CIS checks of the host, its containers, images and Kubernetes.
//!
//! A check is data: probes, and what each is expected to give. `check` evaluates any check against
//! anything that answers probes: the `host`, a `container`, an `image` or `kubebench`'s commands.

mod catalogue;
mod check;
mod container;
mod custom;
mod expectation;
mod files;
mod host;
mod image;
mod item;
mod json;
mod kubebench;
mod node;
mod probe;
mod profile;
mod progress;
pub mod render;
mod runner;
mod running;
mod secrets;
mod service;
mod setting;
mod shell;

pub use self::{
    catalogue::all_checks,
    custom::{Script, ScriptError, Scripts},
    image::check_image,
    item::{DOCKER_CIS, Item, KUBERNETES_CIS, Level, Report},
    kubebench::Benchmark,
    profile::{Entry, Profile, Waiver},
    progress::progress,
    runner::{Runner, Setup},
    service::{Bench, Options, Service, State},
    setting::Setting,
};
