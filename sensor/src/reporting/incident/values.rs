//! The values that an incident's fields can have, for the API's document. The end-to-end tests check
//! every incident that they see, and every one that they look for, against them.

use sensor_policy::{Mode, ProcessOrigin};
use sensor_text::keyword::Keyword;
use strum::VariantNames as _;
use utoipa::openapi::Object;

use super::{Detected, Operation};
use crate::reporting::schema::one_of;

pub fn names() -> Object {
    one_of([
        "Container.FileAccess.Violation",
        "Container.Package.Updated",
        "Container.Unguarded",
        "Host.FileAccess.Violation",
        "Host.Package.Updated",
        "Compliance.Container.Violation",
        "Compliance.ContainerCustomCheck.Violation",
        "Compliance.ContainerFile.Violation",
        "Compliance.Host.Violation",
        "Compliance.HostCustomCheck.Violation",
        "Compliance.HostFile.Violation",
        "Sensor.Crashed",
        "Sensor.HoldEnded",
        "Sensor.Stalled",
        "Sensor.Test",
    ])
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

fn words<T: Keyword>() -> Object {
    one_of(T::WORDS.iter().map(|(word, _)| *word))
}

pub fn modes() -> Object {
    words::<Mode>()
}

pub fn origins() -> Object {
    words::<ProcessOrigin>()
}
