//! An entry of a rule's `callers`: an application, and what else has to be true of its process.

use std::{fmt, time::Duration};

use schemars::JsonSchema;
use sensor_text::keyword::Keyword;
use serde::{Deserialize, Serialize};

use crate::{Application, Numeral, Subject, group_names::check_service_name};

const MAX_ARGS: usize = 16;
/// The kernel's record keeps 512 bytes of arguments, and the program's name is among them.
const MAX_ARGS_BYTES: usize = 384;
const UNITS: [(&str, u64); 4] = [("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
/// How the stored text of a caller begins. No application's does.
const MARKER: char = '*';

/// How a process came into its container.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ProcessOrigin {
    /// It is the first process, or descends from it.
    Entrypoint,
    /// It or an ancestor has entered later.
    Exec,
}

impl Keyword for ProcessOrigin {
    const KIND: &'static str = "origin";
    const WORDS: &'static [(&'static str, Self)] =
        &[("entrypoint", Self::Entrypoint), ("exec", Self::Exec)];
}

/// A program that may open the files, if everything else in the entry is true of its process.
#[serde_with::skip_serializing_none]
#[derive(
    Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, utoipa::ToSchema,
)]
pub struct CallerSpec {
    /// The program's path, or "*" for any.
    pub application: String,
    /// Its first arguments. One that names a file applies only while that file is unchanged.
    pub args: Option<Vec<String>>,
    /// entrypoint for the container's first process and its descendants, or exec for what has entered
    /// later, such as kubectl exec and probes.
    pub origin: Option<String>,
    /// Its effective user, as the container numbers it.
    #[schemars(with = "Option<i64>")]
    #[schema(value_type = Option<i64>)]
    pub uid: Option<Numeral>,
    /// How long after the container's start the entry applies, such as 5s. The units are ms, s, m and h.
    pub started_within: Option<String>,
    /// The one service that the entry applies in, by its group, such as nv.web.shop.
    pub service: Option<String>,
    /// The one container that the entry applies in, by its name in the pod.
    pub container: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(into = "CallerSpec")]
pub struct Caller {
    pub application: Application,
    pub args: Vec<String>,
    pub origin: Option<ProcessOrigin>,
    pub uid: Option<u32>,
    pub started_within: Option<Duration>,
    pub service: Option<String>,
    pub container: Option<String>,
}

impl From<Application> for Caller {
    fn from(application: Application) -> Self {
        Self {
            application,
            args: Vec::new(),
            origin: None,
            uid: None,
            started_within: None,
            service: None,
            container: None,
        }
    }
}

fn parse_time(written: &str) -> Result<Duration, String> {
    let text = written.trim();
    let in_unit = |(unit, milliseconds): &(&str, u64)| {
        let count: u32 = text.strip_suffix(unit)?.trim_end().parse().ok()?;
        Some(Duration::from_millis(u64::from(count) * milliseconds))
    };
    UNITS.iter().find_map(in_unit).filter(|time| !time.is_zero()).ok_or_else(|| {
        let shown = written.escape_debug();
        format!("`{shown}` is not a time above zero: write a whole number and ms, s, m or h, such as `5s`")
    })
}

fn time_text(time: Duration) -> String {
    let total = time.as_millis() as u64;
    let (unit, each) =
        UNITS.into_iter().find(|(_, each)| total.is_multiple_of(*each)).unwrap_or(UNITS[3]);
    format!("{}{unit}", total / each)
}

impl TryFrom<&CallerSpec> for Caller {
    type Error = String;

    fn try_from(spec: &CallerSpec) -> Result<Self, String> {
        let args = spec.args.clone().unwrap_or_default();
        if args.len() > MAX_ARGS
            || args.iter().map(|it| it.len() + 1).sum::<usize>() > MAX_ARGS_BYTES
        {
            return Err(format!(
                "a caller may have {MAX_ARGS} `args`, with {MAX_ARGS_BYTES} bytes in all"
            ));
        } else if args.iter().any(|it| it.contains('\0')) {
            return Err("an argument holds a NUL, which none can".to_owned());
        }
        let service = spec.service.as_deref().map(str::trim);
        service.map(check_service_name).transpose()?;
        let container = spec.container.as_deref().map(str::trim);
        if container.is_some_and(str::is_empty) {
            return Err("a caller's `container` is empty".to_owned());
        }
        // The kernel takes the highest number for no user.
        let uid = |uid: &Numeral| {
            let written = uid.to_string();
            let shown = written.escape_debug();
            match written.trim().parse::<i64>().map(u32::try_from) {
                Ok(Ok(uid)) if uid != u32::MAX => Ok(uid),
                Ok(_) => Err(format!("`{shown}` is not a user's id")),
                Err(_) => Err(format!("`{shown}` is not a user's id: write its number")),
            }
        };
        Ok(Self {
            application: Application::parse(&spec.application)?,
            args,
            origin: spec.origin.as_deref().map(ProcessOrigin::from_word).transpose()?,
            uid: spec.uid.as_ref().map(uid).transpose()?,
            started_within: spec.started_within.as_deref().map(parse_time).transpose()?,
            service: service.map(str::to_owned),
            container: container.map(str::to_owned),
        })
    }
}

impl From<Caller> for CallerSpec {
    fn from(caller: Caller) -> Self {
        Self {
            application: caller.application.to_string(),
            args: Some(caller.args).filter(|args| !args.is_empty()),
            origin: caller.origin.map(|origin| origin.word().to_owned()),
            uid: caller.uid.map(Numeral::from),
            started_within: caller.started_within.map(time_text),
            service: caller.service,
            container: caller.container,
        }
    }
}

impl Caller {
    /// Whether it allows its application however that is run.
    pub fn is_bare(&self) -> bool {
        !self.needs_ebpf() && self.uid.is_none() && self.started_within.is_none()
    }

    /// Whether it says nothing but its application.
    pub fn is_plain(&self) -> bool {
        self.is_bare() && self.service.is_none() && self.container.is_none()
    }

    /// The entry without its service and its container, if it applies in this container.
    pub(super) fn in_container(&self, subject: &Subject) -> Option<Self> {
        let name = subject.name_in_pod().unwrap_or(&subject.name);
        let applies = self.service.as_ref().is_none_or(|it| *it == subject.service_group())
            && self.container.as_ref().is_none_or(|it| it == name);
        applies.then(|| Self { service: None, container: None, ..self.clone() })
    }

    /// Whether it depends on what only eBPF can record.
    pub fn needs_ebpf(&self) -> bool {
        self.origin.is_some() || !self.args.is_empty()
    }

    /// How a store keeps it. A plain one is kept as its application.
    pub fn to_stored(&self) -> String {
        if self.is_plain() { self.to_string() } else { format!("{MARKER}{self}") }
    }

    pub fn from_stored(text: &str) -> Result<Self, String> {
        match text.strip_prefix(MARKER).filter(|json| !json.is_empty()) {
            Some(json) => Self::try_from(&serde_json::from_str(json).map_err(|it| it.to_string())?),
            None => Application::parse(text).map(Self::from),
        }
    }
}

/// The application of a plain one, and else JSON.
impl fmt::Display for Caller {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_plain() {
            self.application.fmt(out)
        } else {
            out.write_str(sensor_text::text::json_line(self).trim_end())
        }
    }
}
