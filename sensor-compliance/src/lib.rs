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
pub mod image;
mod item;
mod json;
mod kubebench;
mod node;
mod probe;
mod profile;
mod progress;
pub mod render;
mod report;
mod runner;
mod running;
mod shell;
#[cfg(test)]
mod tests;

pub use self::{
    catalogue::all_checks,
    custom::{Script, ScriptError, Scripts},
    image::{
        Choice, Entry as ScanEntry, Outcome, Platform, check_image, check_registry,
        registry::Filter,
    },
    item::{Item, Level},
    kubebench::Benchmark,
    profile::{Entry, Profile, Waiver},
    progress::progress,
    report::{DOCKER_CIS, KUBERNETES_CIS, Report, Summary},
    runner::{Runner, Setup},
    running::Running,
};
