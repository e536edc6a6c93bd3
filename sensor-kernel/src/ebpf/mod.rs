//! Loads the embedded eBPF object, and gives typed access to its maps and its ring.

mod btf;
mod lsm;
mod offsets;
mod preallocation;
mod table;
mod threads;

use std::{
    borrow::Cow,
    cell::Cell,
    ffi::CStr,
    os::fd::{AsFd, AsRawFd as _, BorrowedFd},
};

use anyhow::{Context as _, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{HashMap, Map, MapData, PerCpuArray, RingBuf},
    programs::RawTracePoint,
};
use aya_log::EbpfLogger;
use bytemuck::{bytes_of, try_pod_read_unaligned};
use sensor_common::{
    CgroupEvent, Header, LeaseEvent, ProcessRecord, QUEUES, Sensor, container, kind,
    locks::Refusal, loss,
};

pub use self::lsm::{Hooks, Lsm};
use self::{table::Table, threads::Threads};
use crate::cgroupfs::{Cgroup, CgroupId};

/// Built by `cargo xtask build-ebpf`.
static OBJECT: &[u8] = aya::include_bytes_aligned!("../../ebpf/sensor.bpf.o");

/// Those that remove come first, so that nothing is recorded whose end could be missed.
const PROGRAMS: [(&str, &str); 5] = [
    ("on_exit", "sched_process_exit"),
    ("on_cgroup_removed", "cgroup_rmdir"),
    ("on_cgroup_made", "cgroup_mkdir"),
    ("on_exec", "sched_process_exec"),
    ("on_fork", "task_newtask"),
];
/// Without these, an open that a lease has cost is only counted.
const FOR_LEASES: [(&str, &str); 2] =
    [("on_lease_refused", "break_lease_noblock"), ("on_lease_awaited", "break_lease_block")];

type RecordBytes = [u8; size_of::<ProcessRecord>()];

/// The attached programs and their maps. Dropping it detaches them.
pub struct Tables {
    processes: HashMap<MapData, u32, RecordBytes>,
    threads: HashMap<MapData, u32, u32>,
    losses: PerCpuArray<MapData, u64>,
    /// The writers' own handles, so that a reader takes no lock.
    process_writer: Table<u32, ProcessRecord>,
    thread_writer: Table<u32, u32>,
    containers: Table<u64, u8>,
    pub waiting: Threads,
    pub lsm: Lsm,
}

pub struct Ring {
    events: RingBuf<MapData>,
    log: EbpfLogger<&'static dyn log::Log>,
}

pub enum Traced<'a> {
    Fork,
    Exec(&'a ProcessRecord),
    Exit,
    CgroupMade(Cgroup),
    CgroupRemoved(CgroupId),
    Refusal(&'a Refusal),
    Lease(&'a LeaseEvent),
}

fn load_program<'a>(ebpf: &'a mut Ebpf, name: &'static str) -> Result<&'a mut RawTracePoint> {
    let program: &mut RawTracePoint = ebpf.program_mut(name).context(name)?.try_into()?;
    program.load().with_context(|| {
        format!("the kernel refused the eBPF program {name}, which needs Linux 5.14")
    })?;
    Ok(program)
}

/// One that the sensor runs itself.
fn load_callable(ebpf: &mut Ebpf, name: &'static str) -> Result<RawTracePoint> {
    Ok(RawTracePoint::from_program_info(load_program(ebpf, name)?.info()?, name.into())?)
}

/// Loads and attaches the programs. Events are placed among those of the two `queues`.
pub fn load(queues: [BorrowedFd<'_>; QUEUES]) -> Result<(Tables, Ring)> {
    let offsets = offsets::read()?;
    let sensor = Sensor { pid: std::process::id(), queues: queues.map(|fd| fd.as_raw_fd() as u32) };
    let object = if preallocation::is_needed(&super::system::release()) {
        Cow::Owned(preallocation::apply(OBJECT)?)
    } else {
        Cow::Borrowed(OBJECT)
    };
    let mut ebpf = EbpfLoader::new()
        .btf(None)
        .override_global("OFFSETS", bytes_of(&offsets), true)
        .override_global("SENSOR", bytes_of(&sensor), true)
        .load(&object)
        .context("the kernel refused the eBPF maps")?;
    let log = EbpfLogger::init(&mut ebpf)?;
    for (name, tracepoint) in PROGRAMS {
        let program = load_program(&mut ebpf, name)?;
        program.attach(tracepoint).with_context(|| format!("cannot attach to {tracepoint}"))?;
    }
    for (name, tracepoint) in FOR_LEASES {
        if let Err(error) = load_program(&mut ebpf, name)?.attach(tracepoint) {
            tracing::warn!(%error, "cannot attach to {tracepoint}, so an open that a lease denies has no incident");
        }
    }
    let waiting = Threads::new([
        load_callable(&mut ebpf, "read_intent")?,
        load_callable(&mut ebpf, "read_call")?,
        load_callable(&mut ebpf, "read_user")?,
    ]);
    let identify = load_callable(&mut ebpf, "identify")?;
    // The programs find our queues when we start a thread.
    let _ = std::thread::spawn(|| ()).join();

    let reader = |name: &str| match ebpf.map(name) {
        Some(Map::HashMap(map)) => {
            Ok(Map::HashMap(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?))
        }
        _ => anyhow::bail!("the eBPF object has no hash map {name}"),
    };
    let processes = reader("PROCESSES")?.try_into()?;
    let threads = reader("THREADS")?.try_into()?;
    let events = ebpf.take_map("EVENTS").context("EVENTS")?.try_into()?;
    let losses = ebpf.take_map("LOSSES").context("LOSSES")?.try_into()?;
    let tables = Tables {
        processes,
        threads,
        losses,
        process_writer: Table::take(&mut ebpf, "PROCESSES")?,
        thread_writer: Table::take(&mut ebpf, "THREADS")?,
        containers: Table::take(&mut ebpf, "CONTAINERS")?,
        waiting,
        lsm: Lsm::new(ebpf, identify)?,
    };
    Ok((tables, Ring { events, log }))
}

impl Tables {
    pub fn process(&self, pid: u32) -> Option<ProcessRecord> {
        self.processes.get(&pid, 0).ok().map(bytemuck::cast)
    }

    pub fn process_of_thread(&self, tid: u32) -> Option<ProcessRecord> {
        thread_local! {
            /// The last opener was a later thread of its process, as the next is then likely to be.
            static WAS_THREAD: Cell<bool> = const { Cell::new(false) };
        }
        let pid_of_thread = || self.threads.get(&tid, 0).ok();
        let found = match WAS_THREAD.get() {
            true => self.process(pid_of_thread().unwrap_or(tid)),
            false => self.process(tid).or_else(|| self.process(pid_of_thread()?)),
        };
        if let Some(record) = &found {
            WAS_THREAD.set(record.header.pid != tid);
        }
        found
    }

    pub fn processes(&self) -> impl Iterator<Item = ProcessRecord> {
        self.processes.iter().flatten().map(|(_, record)| bytemuck::cast(record))
    }

    pub fn add_process(&self, record: &ProcessRecord, exists: impl FnOnce() -> bool) -> bool {
        self.process_writer.add(record.header.pid, *record, exists)
    }

    pub fn add_thread(&self, tid: u32, pid: u32, exists: impl FnOnce() -> bool) {
        self.thread_writer.add(tid, pid, exists);
    }

    /// Has the arguments of this cgroup's processes recorded from now on.
    pub fn add_container(&self, cgroup: CgroupId, exists: impl FnOnce() -> bool) {
        self.containers.add(cgroup.0, container::KNOWN, exists);
    }

    /// Says whether each exec in a container is to wake the observer.
    pub fn set_urgent(&self, cgroup: CgroupId, is_urgent: bool) {
        self.containers
            .replace(cgroup.0, if is_urgent { container::URGENT } else { container::KNOWN });
    }

    /// The number of entries in each map that grows.
    pub fn sizes(&self) -> [(&'static str, usize); 3] {
        let processes = self.processes.keys().count();
        let threads = self.threads.keys().count();
        [("processes", processes), ("threads", threads), ("containers", self.containers.count())]
    }

    /// How many events have found the ring full, how many tasks a map, and how many denials were left out.
    pub fn losses(&self) -> [u64; 3] {
        [loss::RING, loss::MAP, loss::DENIAL]
            .map(|slot| self.losses.get(&slot, 0).map_or(0, |cpus| cpus.iter().sum()))
    }
}

impl Ring {
    /// Passes every waiting event to `take`, in order.
    pub fn drain(&mut self, mut take: impl FnMut(&Header, Traced<'_>)) {
        while let Some(bytes) = self.events.next() {
            let header =
                bytes.get(..size_of::<Header>()).map(bytemuck::pod_read_unaligned::<Header>);
            let Some(header) = header else { continue };
            match (header.kind, try_pod_read_unaligned::<CgroupEvent>(&bytes)) {
                (kind::FORK, _) => take(&header, Traced::Fork),
                (kind::EXIT, _) => take(&header, Traced::Exit),
                (kind::CGROUP_REMOVED, Ok(event)) => {
                    take(&header, Traced::CgroupRemoved(CgroupId(event.id)))
                }
                (kind::CGROUP_MADE, Ok(event)) => {
                    let path = CStr::from_bytes_until_nul(&event.path).unwrap_or_default();
                    let path = path.to_string_lossy().into_owned();
                    take(&header, Traced::CgroupMade(Cgroup { id: CgroupId(event.id), path }));
                }
                (kind::REFUSAL, _) => {
                    if let Ok(event) = bytemuck::try_from_bytes(&bytes) {
                        take(&header, Traced::Refusal(event));
                    }
                }
                (kind::LEASE_DENIED | kind::LEASE_AWAITED, _) => {
                    if let Ok(event) = bytemuck::try_from_bytes(&bytes) {
                        take(&header, Traced::Lease(event));
                    }
                }
                _ => {
                    if let Ok(record) = bytemuck::try_from_bytes(&bytes) {
                        take(&header, Traced::Exec(record));
                    }
                }
            }
        }
    }

    /// Passes what the programs have logged to `tracing`.
    pub fn flush_log(&mut self) {
        self.log.flush();
    }
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
