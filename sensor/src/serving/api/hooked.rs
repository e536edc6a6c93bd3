//! The containers that hooks have announced, one file each. No engine knows them, so a later sensor
//! could not find them again.

use std::{
    collections::{BTreeMap, HashSet},
    fs,
    path::PathBuf,
    sync::Arc,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use sensor_engines::Description;
use sensor_kernel::{procfs::Proc, system};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use utoipa::ToSchema;

use crate::discovery::{Announcement, Containers};

/// The files of containers that have ended are deleted after this many others have come.
const SWEEP: usize = 64;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct HookRequest {
    pub id: String,
    /// The container's first process, in the node's pid namespace.
    pub pid: u32,
    /// The container's root, before the runtime pivots into it.
    #[schema(value_type = String)]
    pub rootfs: PathBuf,
    #[serde(default)]
    pub annotations: BTreeMap<String, String>,
    /// The working directory that the container's program will have.
    #[schema(value_type = Option<String>)]
    pub cwd: Option<PathBuf>,
}

impl From<HookRequest> for Announcement {
    fn from(HookRequest { id, pid, rootfs, annotations: labels, cwd }: HookRequest) -> Self {
        let image = labels.get("org.opencontainers.image.ref.name").cloned().unwrap_or_default();
        let description = Description {
            engine: Description::BY_HOOK,
            name: id.clone(),
            id,
            image,
            labels,
            directory: cwd,
            ..Description::default()
        };
        Self { pid, rootfs, description }
    }
}

pub struct Hooked {
    directory: PathBuf,
    /// The files that this sensor has acted on, and how many it has written.
    known: Mutex<(HashSet<String>, usize)>,
}

/// The name differs in every boot, and for every use of the pid.
fn file_name(pid: u32) -> Option<String> {
    Some(format!(
        "{}-{pid}-{}",
        system::boot_id(),
        Proc(pid).stat().filter(|stat| !stat.zombie)?.born
    ))
}

impl Hooked {
    pub fn new(directory: PathBuf) -> Arc<Self> {
        Arc::new(Self { directory, known: Mutex::default() })
    }

    pub(super) fn write(&self, request: &HookRequest) -> std::io::Result<()> {
        let Some(name) = file_name(request.pid) else { return Ok(()) };
        let mut known = self.known.lock();
        known.0.insert(name.clone());
        known.1 += 1;
        let is_due = known.1.is_multiple_of(SWEEP);
        drop(known);
        if is_due {
            self.living();
        }
        fs::create_dir_all(&self.directory)?;
        fs::write(self.directory.join(name), serde_json::to_vec(request)?)
    }

    /// The files of the containers that still run. It deletes the other files.
    fn living(&self) -> Vec<String> {
        let is_living = |name: &String| {
            name.rsplit('-').nth(1).and_then(|pid| file_name(pid.parse().ok()?)).as_ref()
                == Some(name)
        };
        let names = fs::read_dir(&self.directory)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|it| it.file_name().into_string().ok());
        let (living, ended): (Vec<_>, Vec<_>) = names.partition(is_living);
        for name in ended {
            let _ = fs::remove_file(self.directory.join(&name));
            self.known.lock().0.remove(&name);
        }
        living
    }

    /// Arms those that were announced to another sensor.
    pub async fn reannounce(self: &Arc<Self>, containers: &Containers) {
        let hooked = Arc::clone(self);
        let read = move || {
            let request = |name: String| {
                let request: HookRequest =
                    serde_json::from_slice(&fs::read(hooked.directory.join(&name)).ok()?).ok()?;
                hooked.known.lock().0.insert(name).then_some(request)
            };
            hooked.living().into_iter().filter_map(request).collect::<Vec<_>>()
        };
        let requests = spawn_blocking(read).await.unwrap_or_default();
        join_all(requests.into_iter().map(|request| containers.announce(request.into()))).await;
    }
}
