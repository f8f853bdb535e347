//! The Debian package. Its binary uses the system's OpenSSL, and so gets the system's security updates.

use std::path::Path;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::{DIST, Profile, VERSION, build, install};

pub(super) fn make(shell: &Shell, profile: Profile, licences: &str) -> Result<String> {
    let scratch = shell.create_temp_dir()?;
    let root = &scratch.path().join("root");
    install(shell, &build(shell, profile, &[])?, &root.join("usr"), licences)?;
    cmd!(shell, "gzip -9 --no-name {root}/usr/share/man/man1/flowme.1").quiet().run()?;
    cmd!(shell, "ln -s LICENSE-MIT {root}/usr/share/doc/flowme/copyright").quiet().run()?;

    // The settings may come to hold passwords.
    let settings = shell.read_dir("deploy/settings")?;
    cmd!(shell, "install -D --mode=600 --target-directory={root}/etc/flowme").args(&settings).quiet().run()?;
    let names = settings.iter().filter_map(|file| file.file_name());
    let conffiles = String::from_iter(names.map(|name| format!("/etc/flowme/{}\n", name.display())));

    let scripts = ["postinst", "prerm", "postrm"].map(|script| format!("deploy/debian/{script}"));
    cmd!(shell, "install -D --target-directory={root}/DEBIAN {scripts...}").quiet().run()?;
    shell.write_file(root.join("DEBIAN/conffiles"), conffiles)?;
    let files = cmd!(shell, "find usr -type f -exec md5sum '{}' +");
    let sums = {
        let _inside = shell.push_dir(root);
        files.read()?
    };
    shell.write_file(root.join("DEBIAN/md5sums"), sums + "\n")?;

    let architecture = cmd!(shell, "dpkg --print-architecture").read()?;
    let size = cmd!(shell, "du --summarize --apparent-size -k {root}").read()?;
    let control = shell
        .read_file("deploy/debian/control")?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@SIZE@", size.split_whitespace().next().unwrap_or_default())
        .replace("@LIBRARIES@", &libraries_of(shell, &root.join("usr/bin/flowme"))?);
    shell.write_file(root.join("DEBIAN/control"), control)?;

    let package = format!("{DIST}/flowme_{VERSION}_{architecture}.deb");
    let level = if matches!(profile, Profile::Release) { "-z6" } else { "-z0" };
    cmd!(shell, "chmod 755 {root}").quiet().run()?;
    cmd!(shell, "dpkg-deb --root-owner-group {level} --build {root} {package}").quiet().ignore_stdout().run()?;
    Ok(package)
}

/// The packages that a binary needs, with their least versions.
fn libraries_of(shell: &Shell, binary: &Path) -> Result<String> {
    // The tool insists on being in a source package.
    let source = shell.create_temp_dir()?;
    let _inside = shell.push_dir(source.path());
    shell.write_file("debian/control", "")?;
    let found = cmd!(shell, "dpkg-shlibdeps -O {binary}").ignore_stderr().read()?;
    Ok(found.strip_prefix("shlibs:Depends=").context("dpkg-shlibdeps has found no library")?.to_owned())
}
