//! The profile and the custom checks, which are stored with the policy and so apply to a whole fleet.

use anyhow::{Context as _, Result};
use sensor_compliance::{Profile, Scripts};
use sensor_store::{Edit, Stored};
use serde::{Serialize, de::DeserializeOwned};

pub trait Setting: Default + Serialize + DeserializeOwned {
    const NAME: &str;

    fn read(stored: &Stored) -> Result<Self> {
        let read = stored.settings.get(Self::NAME).map(|json| serde_json::from_str(json));
        read.unwrap_or_else(|| Ok(Self::default()))
            .with_context(|| format!("the stored {} is invalid", Self::NAME))
    }

    fn edit(&self) -> Edit {
        Edit::Set(Self::NAME.to_owned(), sensor_text::text::json_line(self).trim_end().to_owned())
    }
}

impl Setting for Profile {
    const NAME: &str = "compliance-profile";
}

impl Setting for Scripts {
    const NAME: &str = "custom-checks";
}
