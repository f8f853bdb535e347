//! Turns the security settings of Kafka's Java clients into librdkafka's.

use std::collections::BTreeMap;

use openssl::pkcs12::Pkcs12;
use tracing::warn;

use crate::kafka::token::TokenSource;

type Settings = BTreeMap<String, String>;

/// Java's settings that do not apply here, or that librdkafka reads in another way. A final dot stands for any ending.
const INAPPLICABLE: [&str; 17] = [
    "partition.assignment.strategy",
    "sasl.client.callback.",
    "sasl.kerberos.",
    "sasl.login.",
    "sasl.oauthbearer.",
    "security.providers",
    "ssl.client.auth",
    "ssl.engine.factory.",
    "ssl.keymanager.",
    "ssl.keystore.type",
    "ssl.protocol",
    "ssl.provider",
    "ssl.secure.random.",
    "ssl.trustmanager.",
    "ssl.truststore.location",
    "ssl.truststore.password",
    "ssl.truststore.type",
];

/// Those whose absence can weaken the connection, or make the login fail.
const UNSUPPORTED: [&str; 3] = ["sasl.oauthbearer.extensions", "ssl.cipher.suites", "ssl.enabled.protocols"];

/// Returns the source of tokens, if the settings name one. An error never shows a secret.
pub(super) fn translate(settings: &mut Settings, has_token: bool) -> Result<Option<TokenSource>, String> {
    if settings.contains_key("config.providers") {
        return Err("`config.providers` cannot be used: write the values themselves into the file".to_owned());
    }
    translate_login(settings)?;
    translate_truststore(settings)?;
    translate_keystore(settings)?;
    if let Some(check) = settings.get_mut("ssl.endpoint.identification.algorithm").filter(|it| it.is_empty()) {
        "none".clone_into(check);
    }
    let token = match settings.get("sasl.oauthbearer.token.endpoint.url").filter(|_| !has_token) {
        None => None,
        Some(url) => match url.strip_prefix("file://").or_else(|| url.strip_prefix("file:")) {
            Some(path) => Some(TokenSource::File(path.into())),
            None => {
                return Err("`sasl.oauthbearer.token.endpoint.url` can only be a file: to ask a server, give \
                    --kafka-token-command a command that prints the token"
                    .to_owned());
            }
        },
    };
    for key in UNSUPPORTED.into_iter().filter(|key| settings.remove(*key).is_some()) {
        warn!("going on without the Kafka setting `{key}`, which is not supported");
    }
    let is_named = |key: &str, name: &str| if name.ends_with('.') { key.starts_with(name) } else { key == name };
    settings.retain(|key, _| !INAPPLICABLE.iter().any(|name| is_named(key, name)));
    Ok(token)
}

fn translate_login(settings: &mut Settings) -> Result<(), String> {
    let Some(config) = settings.remove("sasl.jaas.config") else { return Ok(()) };
    let words = jaas_words(&config).ok_or("`sasl.jaas.config` has a quote that is not closed")?;
    match words.first().and_then(|class| class.rsplit('.').next()) {
        Some("PlainLoginModule" | "ScramLoginModule") => {}
        Some("OAuthBearerLoginModule") => {
            if words.iter().any(|word| word.starts_with("extension_")) {
                warn!("going on without the extensions in `sasl.jaas.config`, which are not supported");
            }
            return Ok(());
        }
        _ => {
            return Err("`sasl.jaas.config` must name the login module for PLAIN, SCRAM or OAUTHBEARER: Kerberos is \
                not built in, and a cloud's own login needs OAUTHBEARER with --kafka-token-command"
                .to_owned());
        }
    }
    // The class and its control flag come before the options.
    let options = words.get(2..).unwrap_or_default();
    for name in ["username", "password"] {
        let option = options.as_chunks().0.iter().find(|[key, _]| key == name);
        let [_, value] = option.ok_or_else(|| format!("`sasl.jaas.config` has no {name}"))?;
        settings.insert(format!("sasl.{name}"), value.clone());
    }
    Ok(())
}

fn jaas_words(config: &str) -> Option<Vec<String>> {
    let is_separator = |c: char| c.is_whitespace() || matches!(c, '=' | ';');
    let (mut words, mut chars) = (Vec::new(), config.chars().peekable());
    while let Some(first) = chars.find(|&c| !is_separator(c)) {
        let mut word = String::new();
        if matches!(first, '"' | '\'') {
            while let Some(next) = Some(chars.next()?).filter(|&next| next != first) {
                word.push(if next == '\\' { chars.next()? } else { next });
            }
        } else {
            word.push(first);
            word.extend(std::iter::from_fn(|| chars.next_if(|&c| !is_separator(c))));
        }
        words.push(word);
    }
    Some(words)
}

fn translate_truststore(settings: &mut Settings) -> Result<(), String> {
    move_pem(settings, "ssl.truststore.certificates", "ssl.ca.pem");
    let Some(path) = settings.get("ssl.truststore.location").cloned() else { return Ok(()) };
    let setting = match read_store(&path)? {
        Store::Pem => ("ssl.ca.location".to_owned(), path),
        Store::Pkcs12(store) => {
            let opened = store.parse2(settings.get("ssl.truststore.password").map_or("", String::as_str));
            let opened = opened.map_err(|_| {
                format!("cannot open {path}: check `ssl.truststore.password`, or export PEM with `keytool -list -rfc`")
            })?;
            let certificates = opened.cert.into_iter().chain(opened.ca.into_iter().flatten());
            let pem = Vec::from_iter(certificates.flat_map(|certificate| certificate.to_pem()).flatten());
            if pem.is_empty() {
                return Err(format!("{path} has no certificate"));
            }
            ("ssl.ca.pem".to_owned(), String::from_utf8_lossy(&pem).into_owned())
        }
    };
    settings.extend([setting]);
    Ok(())
}

fn translate_keystore(settings: &mut Settings) -> Result<(), String> {
    move_pem(settings, "ssl.keystore.key", "ssl.key.pem");
    move_pem(settings, "ssl.keystore.certificate.chain", "ssl.certificate.pem");
    if let Some(path) = settings.get("ssl.keystore.location").cloned()
        && let Store::Pem = read_store(&path)?
    {
        settings.retain(|key, _| !key.starts_with("ssl.keystore."));
        settings.extend(["ssl.certificate.location", "ssl.key.location"].map(|key| (key.to_owned(), path.clone())));
    }
    Ok(())
}

/// A value that was continued over lines has lost the line breaks that OpenSSL needs.
fn move_pem(settings: &mut Settings, from: &str, to: &str) {
    let Some(text) = settings.remove(from) else { return };
    let mut pem = String::new();
    for piece in text.split("-----").map(str::trim).filter(|piece| !piece.is_empty()) {
        if piece.starts_with("BEGIN ") || piece.starts_with("END ") {
            pem.extend(["-----", piece, "-----\n"]);
        } else {
            let digits = Vec::from_iter(piece.chars().filter(|c| !c.is_whitespace()));
            pem.extend(digits.chunks(64).flat_map(|line| line.iter().chain(&['\n'])));
        }
    }
    settings.insert(to.to_owned(), pem);
}

enum Store {
    Pem,
    Pkcs12(Pkcs12),
}

/// Goes by the content, as Java reads a PKCS#12 file also where the type says JKS.
fn read_store(path: &str) -> Result<Store, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read the store {path}: {error}"))?;
    match Pkcs12::from_der(&bytes) {
        Ok(store) => Ok(Store::Pkcs12(store)),
        Err(_) if String::from_utf8_lossy(&bytes).contains("-----BEGIN ") => Ok(Store::Pem),
        Err(_) => Err(format!(
            "{path} is neither PEM nor PKCS#12; convert a JKS store with \
             `keytool -importkeystore -srckeystore {path} -destkeystore store.p12 -deststoretype PKCS12`"
        )),
    }
}
