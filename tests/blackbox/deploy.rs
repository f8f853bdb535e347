//! What `deploy/` asks of the binary. `.ci/check-deploy` checks the files themselves.

use flowme_testkit::{Finish, ROOT, flowme};

/// A variable that a command does not know is ignored, so a slip in a name would go unnoticed.
#[test]
fn every_variable_that_a_deployment_sets_is_known_to_its_command() {
    let agents = ["agent", "host-agent", "ovs-agent"].map(|unit| format!("systemd/flowme-{unit}@.service")).join(" ");
    for (commands, files) in [
        ("serve", "kubernetes/config.yaml kubernetes/server.yaml systemd/flowme-server.service settings/server.env"),
        ("agent", "kubernetes/config.yaml kubernetes/agent.yaml kubernetes/host-agent.yaml"),
        ("agent", &agents),
        ("run", "settings/host.env settings/ovs.env"),
        ("serve agent", "compose.yaml"),
    ] {
        let help: String = commands.split(' ').map(|command| flowme(&[command, "--help"]).succeed().stdout).collect();
        for file in files.split(' ') {
            let text = std::fs::read_to_string(format!("{ROOT}/deploy/{file}")).unwrap();
            let words = text.split(|c: char| !c.is_ascii_uppercase() && c != '_');
            for variable in words.filter(|word| word.strip_prefix("FLOWME_").is_some_and(|rest| !rest.is_empty())) {
                let is_known = ["=", " "].iter().any(|next| help.contains(&format!("{variable}{next}")));
                assert!(is_known, "{commands} would ignore {variable} in {file}");
            }
        }
    }
}
