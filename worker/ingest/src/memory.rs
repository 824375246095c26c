//! How much memory this process may use, and who gets what of it. docs/write-cache.md adds it up.

use std::{fs, path::Path, sync::LazyLock};

use tailrace_model::Settings;

const MIB: usize = 1 << 20;
/// Assumed if neither the cgroup nor the machine says.
const SMALL_POD_BYTES: usize = 1 << 30;

static LIMIT: LazyLock<usize> = LazyLock::new(|| limit_below(Path::new("/")));

pub(crate) fn write_cache_bytes(settings: &Settings) -> usize {
    let chosen = settings.write_cache_size.map(|size| usize::try_from(size.0).unwrap_or(usize::MAX));
    chosen.unwrap_or_else(|| default_write_cache_bytes(*LIMIT))
}

/// Beyond the ceiling, the kernel's page cache serves spilled extents about as fast.
fn default_write_cache_bytes(limit: usize) -> usize {
    (limit / 8).clamp(16 * MIB, 256 * MIB)
}

/// For the memtables being filled. Those being flushed take as much again.
pub(crate) fn memtable_bytes() -> usize {
    (*LIMIT / 16).clamp(8 * MIB, 64 * MIB)
}

/// For the keys that one writer sorts at a time. Each copy worker is one, and so are the committer and an index build.
pub(crate) fn segment_key_bytes(settings: &Settings) -> u64 {
    (*LIMIT / 5 / (usize::from(settings.copy_workers) + 2)).clamp(4 * MIB, 64 * MIB) as u64
}

/// For the ids of segments that lack some, by which changed rows are found. Footers take a quarter as much.
pub(crate) fn lookup_bytes() -> u64 {
    (*LIMIT / 16).clamp(8 * MIB, 512 * MIB) as u64
}

/// For the keys of a graph that is being built from its tables, and for one of its chunks.
pub(crate) fn graph_bytes() -> usize {
    (*LIMIT / 4).min(64 << 30)
}

/// Has glibc keep fewer arenas than its eight for each of the host's cores, since each holds on to what was freed
/// in it. To be called before any thread starts.
pub fn limit_arenas() {
    #[cfg(target_env = "gnu")]
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        let arenas = (*LIMIT / (256 * MIB)).clamp(2, 16);
        // SAFETY: it only sets a parameter of the allocator.
        unsafe { nix::libc::mallopt(nix::libc::M_ARENA_MAX, arenas as i32) };
    }
}

/// Returns freed pages to the kernel. It takes milliseconds.
pub(crate) fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches no block that is in use.
    unsafe {
        nix::libc::malloc_trim(0)
    };
}

/// The least of the machine's memory and the limits of this process's cgroup and its ancestors.
fn limit_below(root: &Path) -> usize {
    let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
    let machine = read(&root.join("proc/meminfo")).lines().find_map(|line| {
        line.strip_prefix("MemTotal:")?.trim().strip_suffix(" kB")?.parse::<usize>().ok()?.checked_mul(1024)
    });
    let mut limits = Vec::from_iter(machine);
    for line in read(&root.join("proc/self/cgroup")).lines() {
        let Some((controllers, group)) = line.split_once(':').and_then(|(_, rest)| rest.split_once(':'))
        else {
            continue;
        };
        let (mount, file) = match controllers {
            "" => ("sys/fs/cgroup", "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
            }
            _ => continue,
        };
        // A container may have its own group mounted as the root, where the longer paths do not exist.
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        let texts = groups.map(|group| read(&root.join(mount).join(group).join(file)));
        limits.extend(texts.filter_map(|text| text.trim().parse::<usize>().ok()));
    }
    limits.into_iter().min().unwrap_or(SMALL_POD_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_in_mib(cgroup: &str, files: &[(&str, &str)]) -> usize {
        let root = tempfile::tempdir().unwrap();
        let proc =
            [("proc/meminfo", "MemTotal:        8388608 kB\nMemFree: 1 kB\n"), ("proc/self/cgroup", cgroup)];
        for (path, text) in proc.iter().chain(files) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        limit_below(root.path()) / MIB
    }

    #[test]
    fn the_limit_is_the_least_of_the_cgroups_and_the_machine() {
        assert_eq!(limit_in_mib("0::/\n", &[("sys/fs/cgroup/memory.max", "1073741824\n")]), 1024);
        assert_eq!(limit_in_mib("0::/\n", &[("sys/fs/cgroup/memory.max", "max\n")]), 8192);
        let nested =
            [("sys/fs/cgroup/pod/main/memory.max", "max\n"), ("sys/fs/cgroup/pod/memory.max", "536870912\n")];
        assert_eq!(limit_in_mib("0::/pod/main\n", &nested), 512);

        let v1 = "5:cpu,cpuacct:/other\n4:memory:/kubepods/pod\n0::/\n";
        assert_eq!(limit_in_mib(v1, &[("sys/fs/cgroup/memory/memory.limit_in_bytes", "268435456\n")]), 256);
        let unlimited = ("sys/fs/cgroup/memory/kubepods/pod/memory.limit_in_bytes", "9223372036854771712\n");
        assert_eq!(
            limit_in_mib(v1, &[unlimited, ("sys/fs/cgroup/memory/other/memory.limit_in_bytes", "1")]),
            8192
        );
        assert_eq!(limit_below(tempfile::tempdir().unwrap().path()), SMALL_POD_BYTES);
    }

    #[test]
    fn the_write_cache_gets_an_eighth_within_bounds() {
        assert_eq!([64, 1024, 65536].map(|mib| default_write_cache_bytes(mib * MIB) / MIB), [16, 128, 256]);
    }
}
