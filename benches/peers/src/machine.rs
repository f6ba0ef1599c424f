//! Cores, runtimes, and what the kernel knows of this process.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::{Builder, Runtime};

/// Which core does what. Choose the cores with `taskset`.
#[derive(Clone, Copy)]
pub struct Machine {
    pub client: usize,
    /// For a client's second thread. With only two cores, it is the server's.
    pub second: usize,
    pub server: usize,
}

impl Machine {
    /// Pins this thread to the client's core. Threads and processes that it starts inherit that.
    pub fn claim() -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
        let machine = match cores[..] {
            [client, server] => Self { client, second: server, server },
            [client, second, .., server] => Self { client, second, server },
            _ => bail!("the client and the server need a core each, and only one is available"),
        };
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
        pin(&[machine.client]);
        Ok(machine)
    }

    pub fn describe(self) -> Result<String> {
        let model = field("/proc/cpuinfo", "model name").unwrap_or_else(|_| "Unknown CPU".into());
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
        let load = fs::read_to_string("/proc/loadavg")?;
        Ok(format!(
            "{model}, Linux {}, load average {} at the start. Client on core {}, server on core \
             {}; loopback; the system allocator.",
            kernel.trim(),
            load.split(' ').next().unwrap_or_default(),
            self.client,
            self.server,
        ))
    }

    /// Runs `here` on this thread, and meanwhile `there` on a new one on the second core.
    pub fn on_two_threads<T: Send>(
        self,
        here: impl FnOnce() -> T,
        there: impl FnOnce() -> T + Send,
    ) -> (T, T) {
        std::thread::scope(|scope| {
            // A thread starts on its parent's core, where it would wait for a time slice.
            pin(&[self.second]);
            let there = scope.spawn(there);
            pin(&[self.client]);
            (here(), there.join().expect("a contender does not panic"))
        })
    }

    pub fn two_thread_runtime(self) -> Result<Runtime> {
        runtime_on(Builder::new_multi_thread().worker_threads(2), vec![self.client, self.second])
    }
}

/// A runtime that runs on the caller's thread, and only while the caller blocks on it.
pub fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

/// A runtime whose own threads, the blocking ones too, keep to `cores`.
pub fn runtime_on(builder: &mut Builder, cores: Vec<usize>) -> Result<Runtime> {
    Ok(builder.on_thread_start(move || pin(&cores)).enable_all().build()?)
}

/// Keeps the calling thread to `cores`.
pub fn pin(cores: &[usize]) {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    sched_setaffinity(None, &set).expect("these cores were available at the start");
}

/// User and system time of all of this process's threads.
pub fn cpu_time() -> Duration {
    read_clock(ClockId::ProcessCPUTime)
}

pub fn thread_cpu_time() -> Duration {
    read_clock(ClockId::ThreadCPUTime)
}

/// The same of another process.
pub fn cpu_time_of(process: u32) -> Result<Duration> {
    let mut time = Duration::ZERO;
    for thread in fs::read_dir(format!("/proc/{process}/task"))? {
        let schedule = fs::read_to_string(thread?.path().join("schedstat"))?;
        time += Duration::from_nanos(schedule.split(' ').next().unwrap_or_default().parse()?);
    }
    Ok(time)
}

fn read_clock(clock: ClockId) -> Duration {
    let time = clock_gettime(clock);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Resident heap and stacks, with the allocator's overhead and whatever it has not given back.
pub fn resident_kib(process: u32) -> Result<f64> {
    let size = field(&format!("/proc/{process}/smaps_rollup"), "Anonymous")?;
    Ok(size.trim_end_matches(" kB").parse()?)
}

/// Has glibc keep up to 62 MiB of freed memory: twice the largest mapped block that it has freed.
/// Otherwise some contenders fault their buffers in afresh on every turn, and others by luck do not.
pub fn keep_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(31 << 20)));
}

/// Makes [`resident_kib`] move in small steps, also for the processes that this one starts.
pub fn forgo_huge_pages() -> Result<()> {
    Ok(rustix::thread::disable_transparent_huge_pages(true)?)
}

pub fn open_descriptors(process: u32) -> Result<usize> {
    Ok(fs::read_dir(format!("/proc/{process}/fd"))?.count())
}

fn field(path: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = fields
        .find(|(key, _)| key.trim() == name)
        .with_context(|| format!("{path} has no `{name}`"))?;
    Ok(value.trim().to_owned())
}
