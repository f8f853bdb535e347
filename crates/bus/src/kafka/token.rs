//! Tokens for OAUTHBEARER. librdkafka asks for a new one when four fifths of the last one's life have passed.

use std::ffi::{CString, c_char};
use std::io::Read;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError, mpsc};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use flowme_common::clock;
use flowme_model::Moment;
use rdkafka::ClientContext;
use rdkafka::admin::AdminClient;
use rdkafka::client::OAuthToken;
use rdkafka::types::RDKafkaRespErr;

/// For a token that does not say when it expires.
const USUAL_LIFE: Duration = Duration::from_secs(300);
/// The clients wait while the command runs.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum TokenSource {
    File(PathBuf),
    /// For `sh -c`. It prints the token.
    Command(String),
}

pub(super) struct Tokens {
    source: TokenSource,
    /// All of a process's clients share a token for the first half of its life, which ends at the first moment.
    last: Mutex<Option<(String, Moment, Moment)>>,
}

impl Tokens {
    pub(super) fn new(source: TokenSource) -> Self {
        Self { source, last: Mutex::default() }
    }

    pub(super) fn get(&self) -> Result<OAuthToken, String> {
        let (mut last, now) = (self.last.lock().unwrap_or_else(PoisonError::into_inner), clock::now());
        let (token, _, expiry) = match last.clone().filter(|(_, until, _)| now < *until) {
            Some(shared) => shared,
            None => {
                let token = self.fetch()?;
                let expiry = expiry_of(&token).unwrap_or(now + USUAL_LIFE);
                if expiry <= now {
                    return Err(format!("the token for Kafka expired at {expiry}"));
                }
                last.insert((token, now + expiry.since(now) / 2, expiry)).clone()
            }
        };
        // The broker takes the user from the token itself.
        Ok(OAuthToken { token, principal_name: "flowme".to_owned(), lifetime_ms: expiry.millis() as i64 })
    }

    fn fetch(&self) -> Result<String, String> {
        let bytes = match &self.source {
            TokenSource::File(path) => std::fs::read(path)
                .map_err(|error| format!("cannot read the token for Kafka from {}: {error}", path.display()))?,
            TokenSource::Command(command) => {
                output_of(command, COMMAND_TIMEOUT).map_err(|why| format!("--kafka-token-command {why}"))?
            }
        };
        let token = String::from_utf8_lossy(bytes.trim_ascii()).into_owned();
        let is_token = !token.is_empty() && token.chars().all(|c| c.is_ascii_alphanumeric() || "-._~+/=".contains(c));
        is_token
            .then_some(token)
            .ok_or_else(|| "the token for Kafka must be one word, with no JSON around it".to_owned())
    }

    /// rdkafka's admin client never serves librdkafka's request for a token, so its calls time out, and no safe function
    /// hands it one.
    #[expect(unsafe_code)]
    pub(super) fn log_in(&self, admin: &AdminClient<impl ClientContext>) -> Result<(), String> {
        let OAuthToken { token, lifetime_ms, .. } = self.get()?;
        let (token, mut error) = (CString::new(token).map_err(|error| error.to_string())?, [c_char::default(); 256]);
        // SAFETY: `admin` keeps the handle alive. librdkafka copies both strings, reads no extensions as there are 0,
        // and writes at most `error.len()` bytes.
        let outcome = unsafe {
            rdkafka::bindings::rd_kafka_oauthbearer_set_token(
                admin.inner().native_ptr(),
                token.as_ptr(),
                lifetime_ms,
                c"flowme".as_ptr(),
                std::ptr::null_mut(),
                0,
                error.as_mut_ptr(),
                error.len(),
            )
        };
        (outcome == RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR)
            .then_some(())
            .ok_or("the token for Kafka is refused".into())
    }
}

fn output_of(command: &str, timeout: Duration) -> Result<Vec<u8>, String> {
    let cannot_run = |error| format!("cannot be run: {error}");
    let mut shell = Command::new("sh");
    let mut child =
        shell.args(["-c", command]).stdin(Stdio::null()).stdout(Stdio::piped()).spawn().map_err(cannot_run)?;
    let ((sender, printed), stdout) = (mpsc::channel(), child.stdout.take());
    std::thread::spawn(move || {
        let mut bytes = Vec::new();
        sender.send(stdout.map_or(Ok(0), |mut stdout| stdout.read_to_end(&mut bytes)).map(|_| bytes))
    });
    let printed = printed.recv_timeout(timeout).inspect_err(|_| drop(child.kill()));
    match (printed, child.wait().map_err(cannot_run)?) {
        (Err(_), _) => Err(format!("has not ended within {timeout:?}")),
        (Ok(bytes), status) if status.success() => bytes.map_err(cannot_run),
        (Ok(_), status) => Err(format!("has failed ({status})")),
    }
}

/// The `exp` of a JSON Web Token.
fn expiry_of(token: &str) -> Option<Moment> {
    let claims = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?.trim_end_matches('=')).ok()?;
    let seconds = serde_json::from_slice::<serde_json::Value>(&claims).ok()?.get("exp")?.as_f64()?;
    Some(Moment::from_millis((seconds * 1000.0).min(1e14) as u64))
}

#[test]
fn a_command_that_hangs_is_given_up() {
    assert_eq!(output_of("exec sleep 600", Duration::from_millis(10)), Err("has not ended within 10ms".to_owned()));
}

#[test]
fn a_shared_token_keeps_its_expiry() {
    let tokens = Tokens::new(TokenSource::Command("echo token".to_owned()));
    let first = tokens.get().unwrap().lifetime_ms;
    std::thread::sleep(Duration::from_millis(5));
    assert_eq!(tokens.get().unwrap().lifetime_ms, first);
}
