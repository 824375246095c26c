//! A cgroup of the cluster's own in each hierarchy, which its cgroup namespace then shows as the root.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use tailrace_cluster::eventually;
use tailrace_testkit::output;

const ROOT: &str = "/sys/fs/cgroup";

pub struct Hierarchy {
    mount_point: PathBuf,
    /// As in /proc/self/cgroup: empty for cgroup v2.
    controllers: String,
    /// This process's cgroup, relative to the mount point.
    current: PathBuf,
}

impl Hierarchy {
    /// Whether this is cgroup v2 alone, and not beside v1.
    fn is_unified(&self) -> bool {
        self.mount_point == Path::new(ROOT)
    }
}

pub fn hierarchies() -> Result<Vec<Hierarchy>> {
    let mounts = fs::read_to_string("/proc/self/mounts")?;
    let find = |line: &str| {
        let (controllers, current) = line.split_once(':')?.1.split_once(":/")?;
        let mount_point = mounts.lines().find_map(|mount| {
            let [_, point, kind, options, ..] = mount.split(' ').collect::<Vec<_>>()[..] else { return None };
            let matches = match controllers.split(',').next() {
                Some("") | None => kind == "cgroup2",
                Some(first) => kind == "cgroup" && options.split(',').any(|option| option == first),
            };
            (matches && point.starts_with(ROOT)).then(|| point.into())
        })?;
        Some(Hierarchy { mount_point, controllers: controllers.into(), current: current.into() })
    };
    Ok(fs::read_to_string("/proc/self/cgroup")?.lines().filter_map(find).collect())
}

/// Mounts each hierarchy on a new sysfs. Inside the namespace that shows the cluster's own cgroups only.
pub fn mount_again(hierarchies: &[Hierarchy]) -> Result<()> {
    if !hierarchies.iter().any(Hierarchy::is_unified) {
        output(Command::new("mount").args(["-n", "-t", "tmpfs", "tmpfs", ROOT]))?;
    }
    for hierarchy in hierarchies {
        let kind: &[&str] = match hierarchy.controllers.as_str() {
            "" => &["cgroup2"],
            controllers => &["cgroup", "-o", controllers],
        };
        fs::create_dir_all(&hierarchy.mount_point)?;
        output(
            Command::new("mount").args(["-n", "-t"]).args(kind).arg("cgroup").arg(&hierarchy.mount_point),
        )?;
        if hierarchy.is_unified() {
            vacate_root()?;
        }
    }
    Ok(())
}

/// Under cgroup v2, a cgroup that holds processes cannot pass controllers on to the pods' cgroups.
fn vacate_root() -> Result<()> {
    let root = Path::new(ROOT);
    fs::create_dir(root.join("daemons"))?;
    for process in [1, std::process::id()] {
        fs::write(root.join("daemons/cgroup.procs"), process.to_string())?;
    }
    Ok(())
}

/// Removed when dropped, with all that was made below them.
pub struct Cgroups(Vec<PathBuf>);

impl Cgroups {
    pub fn create() -> Result<Self> {
        let mut made = Self(Vec::new());
        for hierarchy in hierarchies()? {
            // Below our own cgroup its limits still hold, but under v2 no controller would reach there.
            let parent = match hierarchy.is_unified() {
                true => hierarchy.mount_point,
                false => hierarchy.mount_point.join(hierarchy.current),
            };
            let cgroup = parent.join(format!("tailrace-test-{}", std::process::id()));
            fs::create_dir(&cgroup)
                .with_context(|| format!("cannot make the cgroup {}", cgroup.display()))?;
            made.0.push(cgroup.clone());
            if hierarchy.controllers.contains("cpuset") {
                for file in ["cpuset.cpus", "cpuset.mems"] {
                    fs::write(cgroup.join(file), fs::read(parent.join(file))?)?;
                }
            }
        }
        Ok(made)
    }

    /// Makes the command start in these cgroups.
    pub fn confine(&self, command: &mut Command) -> Result<()> {
        let open = |cgroup: &PathBuf| File::options().write(true).open(cgroup.join("cgroup.procs"));
        let lists = self.0.iter().map(open).collect::<io::Result<Vec<_>>>()?;
        // SAFETY: between fork and exec this only calls write(2), on files that are already open.
        unsafe { command.pre_exec(move || lists.iter().try_for_each(|mut list| list.write_all(b"0"))) };
        Ok(())
    }
}

impl Drop for Cgroups {
    fn drop(&mut self) {
        for cgroup in &self.0 {
            if let Err(error) = eventually("the cluster's processes to end", 30, || Ok(remove(cgroup)?)) {
                eprintln!("cannot remove {}: {error:#}", cgroup.display());
            }
        }
    }
}

fn remove(cgroup: &Path) -> io::Result<()> {
    for entry in fs::read_dir(cgroup)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove(&entry.path())?;
        }
    }
    fs::remove_dir(cgroup)
}
