//! The user's settings for Kafka, from a file and from flags. No message here shows a value, which may be a secret.

mod java;
mod properties;

use std::collections::BTreeMap;

use flowme_model::TopicName;
use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;
use rdkafka::types::RDKafkaConfRes;
use tracing::info;

use self::properties::Setting;
use super::token::TokenSource;
use crate::error::{Error, Result};

/// Other names of a setting, each with the one that FlowME uses.
const ALIASES: [(&str, &str); 12] = [
    ("auto.commit.enable", "enable.auto.commit"),
    ("compression.codec", "compression.type"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("fetch.max.wait.ms", "fetch.wait.max.ms"),
    ("fetch.message.max.bytes", "max.partition.fetch.bytes"),
    ("max.in.flight", "max.in.flight.requests.per.connection"),
    ("max.request.size", "message.max.bytes"),
    ("message.send.max.retries", "retries"),
    ("metadata.broker.list", "bootstrap.servers"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("request.required.acks", "acks"),
    ("sasl.mechanisms", "sasl.mechanism"),
];

/// The settings that FlowME depends on, with the values that it can take.
const FIXED: [(&str, &[&str]); 7] = [
    ("acks", &["all", "-1"]),
    ("delivery.report.only.error", &["false"]),
    ("enable.idempotence", &["true"]),
    ("enable.partition.eof", &["true"]),
    ("isolation.level", &["read_committed"]),
    ("partitioner", &["murmur2_random"]),
    ("transactional.id", &[]),
];

/// FlowME never gives up on a record, and keeps its own offsets.
const INAPPLICABLE: [&str; 5] =
    ["allow.auto.create.topics", "auto.offset.reset", "enable.auto.commit", "message.timeout.ms", "retries"];

pub struct KafkaSettings {
    pub prefix: TopicName,
    /// For the topics that are spread by switch, when they are created.
    pub partitions: i32,
    /// Whether one client both publishes and asks about topics. That saves threads, and needs the right to write.
    pub is_lean: bool,
    pub client: ClientSettings,
}

pub struct ClientSettings {
    pub(super) brokers: String,
    pub(super) overrides: BTreeMap<String, String>,
    pub(super) token: Option<TokenSource>,
}

impl ClientSettings {
    /// Takes a file's name and text, and then the flags, which win.
    pub fn read(
        file: Option<(String, String)>,
        brokers: Option<&str>,
        flags: &[String],
        mut token: Option<TokenSource>,
    ) -> Result<Self> {
        let mut overrides = BTreeMap::new();
        if let Some((name, text)) = file {
            overrides = read_file(&text, &mut token).map_err(|why| Error::BadSettings(format!("{name}: {why}")))?;
        }
        overrides.extend(brokers.map(|brokers| ("bootstrap.servers".to_owned(), brokers.to_owned())));
        for flag in flags {
            let setting = properties::split(flag).ok_or_else(|| bad("--kafka takes KEY=VALUE"))?;
            overrides.extend([with_usual_name(setting)]);
        }
        take_out_fixed(&mut overrides)?;
        let mechanism = overrides.get("sasl.mechanism");
        let is_unsecured = overrides.contains_key("enable.sasl.oauthbearer.unsecure.jwt");
        if token.is_none() && !is_unsecured && mechanism.is_some_and(|it| it.eq_ignore_ascii_case("OAUTHBEARER")) {
            return Err(bad("OAUTHBEARER needs a token: give --kafka-token-file or --kafka-token-command"));
        }
        if token.is_some() {
            overrides.insert("sasl.mechanism".to_owned(), "OAUTHBEARER".to_owned());
            overrides.entry("security.protocol".to_owned()).or_insert_with(|| "sasl_ssl".to_owned());
        }
        let brokers = overrides.remove("bootstrap.servers").filter(|brokers| !brokers.trim().is_empty());
        let brokers =
            brokers.ok_or_else(|| bad("this command needs Kafka: give --brokers HOSTS, or set FLOWME_BROKERS"))?;
        Ok(Self { brokers, overrides, token })
    }
}

fn bad(why: &str) -> Error {
    Error::BadSettings(why.to_owned())
}

/// A file that librdkafka can take as it is, is librdkafka's. Any other is Java's, in which a backslash escapes.
fn read_file(text: &str, token: &mut Option<TokenSource>) -> Result<BTreeMap<String, String>, String> {
    let is_native = |(key, value): &Setting| !value.ends_with('\\') && refusal_of(key, value).is_none();
    if let Ok(plain) = properties::read_plain(text)
        && plain.iter().all(is_native)
    {
        return Ok(plain.into_iter().map(with_usual_name).collect());
    }
    let read = properties::read_java(text).map_err(|line| format!("line {line} has a bad \\u escape"))?;
    let mut settings = BTreeMap::from_iter(read.into_iter().map(with_usual_name));
    let named = java::translate(&mut settings, token.is_some())?;
    *token = token.take().or(named);
    settings.retain(|key, value| {
        // A slip in the name of one of these must not weaken the connection unseen.
        let is_for_security = ["sasl.", "ssl.", "security."].iter().any(|start| key.starts_with(start));
        let is_unknown = refusal_of(key, value) == Some(RDKafkaConfRes::RD_KAFKA_CONF_UNKNOWN);
        let applies = !is_unknown || is_for_security || !is_name(key);
        if !applies {
            info!("passing over the Kafka setting `{key}`, which does not apply");
        }
        applies
    });
    Ok(settings)
}

fn with_usual_name((key, value): Setting) -> Setting {
    // librdkafka takes a topic's settings with this prefix too.
    let known = || ALIASES.into_iter().flat_map(<[_; 2]>::from).chain(FIXED.map(|it| it.0)).chain(INAPPLICABLE);
    let key = key.strip_prefix("topic.").filter(|&rest| known().any(|name| name == rest)).unwrap_or(&key);
    (ALIASES.iter().find(|alias| alias.0 == key).map_or(key, |alias| alias.1).to_owned(), value)
}

fn take_out_fixed(settings: &mut BTreeMap<String, String>) -> Result<()> {
    for (key, allowed) in FIXED {
        if settings.remove(key).is_some_and(|value| !allowed.iter().any(|it| it.eq_ignore_ascii_case(&value))) {
            let needed = allowed.first().map_or("chooses it".to_owned(), |value| format!("needs it to be {value}"));
            return Err(bad(&format!("the Kafka setting `{key}` is refused: FlowME {needed}, so leave it out")));
        }
    }
    for key in INAPPLICABLE.into_iter().filter(|key| settings.remove(*key).is_some()) {
        info!("passing over the Kafka setting `{key}`, which does not apply");
    }
    Ok(())
}

fn refusal_of(key: &str, value: &str) -> Option<RDKafkaConfRes> {
    match ClientConfig::new().set(key, value).create_native_config() {
        Err(KafkaError::ClientConfig(kind, ..)) => Some(kind),
        _ => None,
    }
}

/// A stray line of a password or a PEM key can pass for a setting.
fn is_name(key: &str) -> bool {
    key.contains('.') && key.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '.' | '_' | '-'))
}

/// Says why librdkafka refuses the settings. Its own text would show values.
pub(super) fn refusal(error: KafkaError) -> Error {
    Error::BadSettings(match error {
        KafkaError::ClientConfig(RDKafkaConfRes::RD_KAFKA_CONF_UNKNOWN, _, key, _) if !is_name(&key) => {
            "a Kafka setting has an unknown name, which is not shown as it may be part of a secret".to_owned()
        }
        KafkaError::ClientConfig(_, cause, key, value) => {
            let cause = cause.replace(&format!("\"{value}\""), "given");
            // Some of its messages have the value without quotes, or a part of it.
            let rest = cause.replace(&key, "");
            let shows_value = value.split([',', ' ']).any(|part| part.len() > 2 && rest.contains(part));
            format!(
                "the Kafka setting `{key}` is refused: {}",
                if shows_value { "its value is not valid" } else { &cause }
            )
        }
        error => format!("the Kafka settings are refused: {error}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The brokers and the settings, or the refusal.
    fn read(file: &str, brokers: Option<&str>, flags: &[&str]) -> String {
        let flags = Vec::from_iter(flags.iter().map(ToString::to_string));
        match ClientSettings::read(Some(("file".to_owned(), file.to_owned())), brokers, &flags, None) {
            Ok(read) => read.overrides.iter().fold(read.brokers, |all, (key, value)| format!("{all} {key}={value}")),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn a_file_for_javas_tools_is_translated() {
        let file = r#"! for the console consumer
            bootstrap.servers : a:9093
            sasl.mechanism SCRAM-SHA-512
            sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required \
                username='caf\u00e9' password = "a=\\"b; c";
            ssl.endpoint.identification.algorithm=
            ssl.enabled.protocols=TLSv1.2
            key.serializer=org.apache.kafka.common.serialization.StringSerializer
            delivery.timeout.ms=120000
            acks=all"#;
        assert_eq!(
            read(file, None, &[]),
            "a:9093 sasl.mechanism=SCRAM-SHA-512 sasl.password=a=\"b; c sasl.username=café \
             ssl.endpoint.identification.algorithm=none"
        );
    }

    #[test]
    fn a_misspelt_trust_store_is_kept_for_librdkafka_to_refuse() {
        assert_eq!(read("ssl.truststore.locaton=ca.p12", Some("a"), &[]), "a ssl.truststore.locaton=ca.p12");
    }

    #[test]
    fn a_refusal_shows_no_part_of_a_value() {
        for key in ["sasl.mechanism", "debug", "security.protocol", "linger.ms"] {
            let error = ClientConfig::new().set(key, "PLAIN,sasl.password=hunter2").create_native_config().err();
            let message = refusal(error.unwrap()).to_string();
            assert!(message.contains(key) && !message.contains("hunter2") && !message.contains("PLAIN"), "{message}");
        }
    }

    #[test]
    fn a_backslash_in_a_plain_file_stays() {
        assert_eq!(read(r"sasl.password=a\nb", Some("a"), &[]), r"a sasl.password=a\nb");
    }

    #[test]
    fn flags_win_under_any_name() {
        let file = "metadata.broker.list=file\ncompression.type=gzip\nlinger.ms=1\nqueue.buffering.max.ms=2";
        assert_eq!(read(file, Some("flag"), &["compression.codec=zstd"]), "flag compression.type=zstd linger.ms=2");
    }

    #[test]
    fn what_flowme_depends_on_is_refused_by_name() {
        for (setting, name) in [
            ("enable.partition.eof=false", "`enable.partition.eof`"),
            ("request.required.acks=1", "`acks`"),
            ("topic.partitioner=random", "`partitioner`"),
            ("delivery.report.only.error=true", "`delivery.report.only.error`"),
        ] {
            assert!(read(setting, Some("a"), &[]).contains(name) && read("", Some("a"), &[setting]).contains(name));
        }
    }
}
