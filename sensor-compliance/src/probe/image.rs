//! The probes of an image's configuration.

use std::str::FromStr;

use super::UnknownProbe;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ImageProbe {
    User,
    HealthCheck,
    /// The ADD steps of its history.
    Adds,
}

impl FromStr for ImageProbe {
    type Err = UnknownProbe;

    fn from_str(text: &str) -> Result<Self, UnknownProbe> {
        match text {
            "user" => Ok(Self::User),
            "health-check" => Ok(Self::HealthCheck),
            "adds" => Ok(Self::Adds),
            _ => Err(UnknownProbe(text.to_owned())),
        }
    }
}
