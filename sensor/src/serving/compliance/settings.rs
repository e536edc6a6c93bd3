//! The profile and the custom checks that are in force.

use std::sync::Arc;

use anyhow::Result;
use sensor_compliance::{Profile, Scripts};

use crate::{serving::compliance::Setting as _, sources::control::Control};

#[derive(Clone)]
pub struct Settings {
    control: Arc<Control>,
    /// A profile from a file, which replaces the stored one.
    file_profile: Option<Profile>,
}

impl Settings {
    pub(super) fn new(control: Arc<Control>, file_profile: Option<Profile>) -> Self {
        Self { control, file_profile }
    }

    pub fn profile(&self) -> Result<Profile> {
        match &self.file_profile {
            Some(profile) => Ok(profile.clone()),
            None => Profile::read(&self.control.view().stored),
        }
    }

    pub fn scripts(&self) -> Result<Scripts> {
        Scripts::read(&self.control.view().stored)
    }
}
