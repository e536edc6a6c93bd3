//! The values that an incident's fields can have, for the API's document. The end-to-end tests check
//! every incident that they see, and every one that they look for, against them.

use sensor_policy::{Mode, ProcessOrigin};
use strum::VariantNames as _;
use utoipa::openapi::{Array, Object};

use super::{Detected, Operation};
use crate::reporting::schema::{one_of, some_of, words_of};

/// Those of compliance checks that have begun to fail.
pub const COMPLIANCE_NAMES: [&str; 6] = [
    "Compliance.Container.Violation",
    "Compliance.ContainerCustomCheck.Violation",
    "Compliance.ContainerFile.Violation",
    "Compliance.Host.Violation",
    "Compliance.HostCustomCheck.Violation",
    "Compliance.HostFile.Violation",
];

pub fn names() -> Object {
    let others = [
        "Container.FileAccess.Violation",
        "Container.Package.Updated",
        "Container.Unguarded",
        "Host.FileAccess.Violation",
        "Host.Package.Updated",
        "Sensor.Crashed",
        "Sensor.HoldEnded",
        "Sensor.Stalled",
        "Sensor.Test",
    ];
    one_of(others.into_iter().chain(COMPLIANCE_NAMES))
}

pub fn levels() -> Object {
    one_of(["Critical", "Warning", "Info"])
}

pub fn actions() -> Object {
    one_of(["deny", "violate", "test"])
}

pub fn operations() -> Object {
    one_of(["open"].iter().chain(Operation::VARIANTS).copied())
}

pub fn detections() -> Object {
    one_of(Detected::VARIANTS.iter().copied())
}

pub fn attributes() -> Array {
    some_of(["mode", "uid", "gid", "capabilities", "acl"])
}

pub fn modes() -> Object {
    one_of(words_of::<Mode>())
}

pub fn origins() -> Object {
    one_of(words_of::<ProcessOrigin>())
}
