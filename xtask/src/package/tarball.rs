//! The tarball, to unpack in `/usr/local`. Its binary needs only the C library.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use super::{DIST, Profile, VERSION, build, install, target_folder};

/// Each library that the build asks for, and the system's archive that stands in for it.
const ARCHIVES: [(&str, &str); 4] = [("ssl", "ssl"), ("crypto", "crypto"), ("z", "z"), ("gcc_s", "gcc_eh")];
const C_LIBRARY: [&str; 6] = ["libc.so", "libm.so", "libdl.so", "libpthread.so", "librt.so", "ld-linux"];

pub(super) fn make(shell: &Shell, profile: Profile, licences: &str) -> Result<String> {
    let binary = build(shell, profile, &["-L", &format!("native={}", archives(shell)?.display())])?;
    check_needs_only_libc(shell, &binary)?;

    let (scratch, name) = (shell.create_temp_dir()?, format!("flowme-{VERSION}-{}-linux", std::env::consts::ARCH));
    let (scratch, prefix) = (scratch.path(), scratch.path().join(&name));
    let mut licences = licences.to_owned();
    for package in ["libssl-dev", "zlib1g-dev"] {
        licences += &format!("\n==== {package}\n\n{}", shell.read_file(format!("/usr/share/doc/{package}/copyright"))?);
    }
    install(shell, &binary, &prefix, &licences)?;
    cmd!(shell, "cp -r deploy/settings {prefix}/share/doc/flowme").quiet().run()?;

    let package = format!("{DIST}/{name}.tar.gz");
    cmd!(shell, "tar --create --gzip --file {package} --owner=0 --group=0 --directory {scratch} {name}")
        .quiet()
        .run()?;
    Ok(package)
}

/// A folder in which the linker finds only archives, before it looks elsewhere. So no dependency has to be built again.
fn archives(shell: &Shell) -> Result<PathBuf> {
    let folder = shell.create_dir(target_folder(shell).join("archives"))?;
    for (library, archive) in ARCHIVES {
        let found = cmd!(shell, "cc -print-file-name=lib{archive}.a").read()?;
        ensure!(shell.path_exists(&found), "this system has no {found}");
        cmd!(shell, "ln --symbolic --force {found} {folder}/lib{library}.a").quiet().run()?;
    }
    Ok(folder)
}

fn check_needs_only_libc(shell: &Shell, binary: &Path) -> Result<()> {
    let headers = cmd!(shell, "objdump --private-headers {binary}").read()?;
    let needed = Vec::from_iter(headers.lines().filter_map(|line| Some(line.trim().strip_prefix("NEEDED")?.trim())));
    let is_libc = |library: &&str| C_LIBRARY.iter().any(|part| library.starts_with(part));
    ensure!(!needed.is_empty() && needed.iter().all(is_libc), "the tarball's binary needs {}", needed.join(", "));
    Ok(())
}
