//! What `--keep` prints to try.

use super::bridges::PASSWORD;
use super::hosts::{A, B, Hosts, NAMES};
use crate::admin::TOKEN_FILE;
use crate::outcome::Outcome;
use crate::output::say;

/// A word that a POSIX shell reads as it stands.
fn quoted(word: impl ToString) -> String {
    let word = word.to_string();
    match word
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c))
    {
        true => word,
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

pub(super) fn print(hosts: &Hosts) -> Outcome {
    say!("\nThe hosts are still running:\n")?;
    for name in NAMES {
        let (admin, config) = (hosts.daemon(name).admin.address(), hosts.config(name));
        say!("  {name}  admin http://{admin}  {}", config.display())?;
    }
    let program = quoted(std::env::current_exe()?.display());
    let config = hosts.config(A);
    say!("\nIn another terminal, as a.example:\n")?;
    for command in [
        r#"call b.example status monitor ping '{"hello": "world"}'"#,
        r#"send c.example example repository post-example '{"text": "my own"}'"#,
        "call c.example example repository list-examples",
        "peers",
        "inspect b.example",
    ] {
        say!(
            "  {program} {command} --config {}",
            quoted(config.display())
        )?;
    }
    let token = std::fs::read_to_string(config.with_file_name("data").join(TOKEN_FILE))?;
    let (admin, token) = (hosts.daemon(A).admin.address(), token.trim());
    say!("  curl -H 'Authorization: Bearer {token}' http://{admin}/metrics")?;
    native_clients(hosts)?;
    say!("\nIts console:\n\n  http://{admin}/#token={token}")?;
    Ok(say!("\nCtrl-C stops the hosts and removes their files.")?)
}

fn native_clients(hosts: &Hosts) -> Outcome {
    let port = |bridge| hosts.listener(A, bridge).map(|address| address.port());
    let (exon, yamtp, mira, sabc) = (port("exon")?, port("yamtp")?, port("mira")?, port("sabc")?);
    let ca = quoted(hosts.config(A).with_file_name("ca.pem").display());
    let get = r#"{"headers": {"method": "GET", "mime": "text/json", "enc": null, "auth": false}, "message": {"key": "colour"}}"#;
    say!("\nAs its Exon, YAMTP, Mira and sABC clients:\n")?;
    say!(r"  printf 'id 1\nquit\n' | nc 127.0.0.1 {exon}")?;
    say!(
        "  curl --cacert {ca} --resolve {A}:{yamtp}:127.0.0.1 https://{A}:{yamtp}/records.yamtp \
         -H 'Content-Type: text/json' -H 'YAMTP-Method: GET' -d '{get}'"
    )?;
    say!(r"  printf 'L ada {PASSWORD}\nLM team@{B}\nLO\n' | nc 127.0.0.1 {mira}")?;
    Ok(say!(
        r"  printf 'CONNECT\n¶client-id::cy\n¶\0' | nc -w 3 127.0.0.1 {sabc}"
    )?)
}
