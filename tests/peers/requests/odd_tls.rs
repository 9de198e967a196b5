//! OpenSSL's own server, with the certificates that people make at home and the TLS of old firmware.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};

use super::oracle::Expected::{self, Refused, Same};
use super::oracle::{BODY, compare, project};
use crate::support::{Output, Project};

/// Each certificate has the key `key.pem`, but for `weak.pem`.
const CERTIFICATES: &str = "
    set -e
    own='openssl req -x509 -key key.pem -subj'
    address='-addext subjectAltName=IP:127.0.0.1'
    openssl genrsa -out key.pem 2048
    $own /CN=box $address -out self.pem
    $own /CN=box $address -out twin.pem
    $own /CN=box $address -sha1 -out sha1.pem
    $own /CN=127.0.0.1 -out unnamed.pem
    $own /CN=box -out misnamed.pem
    $own /CN=127.0.0.1 -addext subjectAltName=DNS:box -out elsewhere.pem
    faketime 2001-01-01 $own /CN=box $address -out expired.pem
    faketime 2090-01-01 $own /CN=box $address -out early.pem
    $own /CN=127.0.0.1 -set_serial 0x$(openssl rand -hex 32) -days 40000 -out long_serial.pem
    faketime '1969-12-31 12:00' $own /CN=127.0.0.1 -days 36500 -out no_clock.pem
    $own /CN=127.0.0.1 -config <(echo -e '[req]\\nstring_mask=MASK:0x800\\ndistinguished_name=req') -out utf16.pem
    openssl req -x509 -newkey rsa:1024 -nodes -keyout weak.key -subj /CN=box $address -out weak.pem
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ca.key -subj /CN=ca -out ca.pem
    openssl req -new -key key.pem -subj /CN=127.0.0.1 -out request.pem
    issue='openssl x509 -req -in request.pem -CA ca.pem -CAkey ca.key'
    $issue -out bare.pem
    $issue -extfile <(echo basicConstraints=CA:FALSE) -out issued.pem
";

const NOTHING_IN_COMMON: Expected = Refused(&["no TLS version or cipher in common", "TLS 1.2"]);
const OLD: &str = "-k --ciphers DEFAULT@SECLEVEL=0";

/// The server's certificate, its other options, and curl's flags.
const SERVERS: &[(&str, &str, &str, Expected)] = &[
    ("self", "", "--cacert self.pem", Same),
    ("self", "-tls1_2", "--cacert self.pem", Same),
    ("self", "", "-k", Same),
    ("sha1", "", "--cacert sha1.pem", Same),
    ("unnamed", "", "--cacert unnamed.pem", Same),
    ("long_serial", "", "--cacert long_serial.pem", Same),
    ("no_clock", "", "--cacert no_clock.pem", Same),
    ("utf16", "", "--cacert utf16.pem", Same),
    ("issued", "", "--cacert ca.pem", Same),
    ("issued", "", "--cacert issued.pem", Same),
    ("bare", "", "--cacert bare.pem", Same),
    ("bare", "-tls1_2", "--cacert bare.pem", Same),
    ("expired", "", "-k", Same),
    ("weak", "-key weak.key -cipher DEFAULT@SECLEVEL=0", OLD, Same),
    ("self", "-groups P-384", "-k", Same),
    ("self", "-groups P-521", "-k", NOTHING_IN_COMMON),
    ("self", "-Verify 1 -CAfile ca.pem", "-k --cert bare.pem --key key.pem", Same),
    ("self", "", "", Refused(&["`tls.ca`"])),
    ("self", "", "--cacert twin.pem", Refused(&["`tls.ca`"])),
    ("issued", "", "--cacert self.pem", Refused(&["`tls.ca`"])),
    ("misnamed", "", "--cacert misnamed.pem", Refused(&["name", "`url`"])),
    ("elsewhere", "", "--cacert elsewhere.pem", Refused(&["name", "`url`"])),
    ("expired", "", "--cacert expired.pem", Refused(&["xpired", "renew"])),
    ("early", "", "--cacert early.pem", Refused(&["clock"])),
    (
        "weak",
        "-key weak.key -cipher DEFAULT@SECLEVEL=0",
        "--cacert weak.pem",
        Refused(&["2048", "`tls.insecure`"]),
    ),
    ("self", "-Verify 1 -CAfile ca.pem", "-k", Refused(&["client certificate", "`tls.cert`"])),
    ("self", "-Verify 1 -CAfile ca.pem -tls1_2", "-k", Refused(&["client certificate", "`tls.cert`"])),
    ("self", "-tls1_2 -cipher AES128-SHA", "-k", NOTHING_IN_COMMON),
    ("self", "-tls1_2 -cipher ECDHE-RSA-AES128-SHA256", "-k", NOTHING_IN_COMMON),
    ("self", "-tls1 -cipher DEFAULT@SECLEVEL=0", OLD, NOTHING_IN_COMMON),
];

async fn try_server(
    project: &Project,
    certificate: &str,
    options: &str,
    flags: &str,
    expected: Expected,
) -> Result<(), String> {
    let mut openssl = project.program("openssl");
    openssl.args(["s_server", "-accept", "127.0.0.1:0", "-HTTP", "-key", "key.pem", "-cert"]);
    openssl.arg(format!("{certificate}.pem")).args(options.split_whitespace());
    let mut server =
        openssl.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().expect("openssl is not installed");
    let mut said = BufReader::new(server.stdout.take().unwrap()).lines();
    let address = loop {
        let line = said
            .next_line()
            .await
            .unwrap()
            .unwrap_or_else(|| panic!("openssl refuses {certificate} {options}"));
        if let Some(address) = line.strip_prefix("ACCEPT ") {
            break address.to_owned();
        }
    };
    let outcome = compare(project, &format!("curl {flags} https://{address}/reply"), expected).await;
    outcome.map_err(|difference| format!("{certificate} {options}: {difference}"))
}

#[tokio::test]
#[ignore = "needs curl, openssl and faketime"]
async fn home_made_certificates_work_as_with_curl_and_old_tls_is_named() {
    let project = project();
    let mut bash = project.program("bash");
    bash.args(["-c", CERTIFICATES]);
    Output::of(bash).await.success();
    project.write("reply", format!("HTTP/1.0 200 OK\r\n\r\n{BODY}"));
    let mut differences = Vec::new();
    for &(certificate, options, flags, expected) in SERVERS {
        differences.extend(try_server(&project, certificate, options, flags, expected).await.err());
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
}
