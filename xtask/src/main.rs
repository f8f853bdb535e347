//! `cargo xtask package` makes the packages, `cargo xtask ci` runs CI, and `cargo xtask STEP...` some of its steps.

mod background;
mod checks;
mod package;
mod tests;

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use xshell::Shell;

use self::background::Background;
use self::package::Profile;

type Step = fn(&Shell) -> Result<()>;

/// The commit that counts as the last release. Programs written against it, and what it stored, must keep working.
const RELEASE: &str = "511edd1";

const STEPS: [(&str, Step); 14] = [
    ("package", |shell| package::make(shell, Profile::Release)),
    ("ci", ci),
    ("scripts", checks::scripts),
    ("page", checks::page),
    ("rust", checks::rust),
    ("deny", checks::dependencies),
    ("test", tests::without_services),
    ("deploy", checks::deploy),
    ("services", tests::with_services),
    ("semver", checks::semver),
    ("debug-package", |shell| package::make(shell, Profile::Dev)),
    ("install", checks::install),
    ("units", checks::units),
    ("image", checks::image),
];

fn main() -> Result<()> {
    let shell = Shell::new()?;
    shell.change_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    // Debian keeps `ip` and `nft` off an ordinary user's path.
    shell.set_var("PATH", format!("{}:/usr/sbin", shell.var("PATH")?));
    run(&shell, &Vec::from_iter(std::env::args().skip(1)))
}

fn ci(shell: &Shell) -> Result<()> {
    run(shell, &["scripts", "page", "rust", "deny", "test", "deploy"])?;
    // The tests with services mostly wait, and these steps only compile.
    let background = Background::start(shell, &["debug-package", "semver", "install"])?;
    run(shell, &["services"])?;
    background.finish()?;
    run(shell, &["units"])
}

fn run(shell: &Shell, names: &[impl AsRef<str>]) -> Result<()> {
    let usage = || format!("give some of {}", STEPS.map(|(name, _)| name).join(", "));
    ensure!(!names.is_empty(), usage());
    let find = |wanted: &str| STEPS.into_iter().find(|(name, _)| *name == wanted).with_context(usage);
    for (name, step) in names.iter().map(|name| find(name.as_ref())).collect::<Result<Vec<_>>>()? {
        println!("\n== {name}");
        let start = Instant::now();
        step(shell).with_context(|| format!("the step `{name}` has failed"))?;
        println!("== {name} took {} s", start.elapsed().as_secs());
    }
    Ok(())
}
