//! The keys that fill the `Authorization` header.

use super::Reader;
use crate::config::keys;
use crate::config::section::Section;
use crate::config::template::Template;

#[derive(PartialEq)]
pub enum Authorization {
    Bearer(Template),
    Basic { user: Template, password: Option<Template> },
    Digest { user: Template, password: Template },
    Aws(Box<Aws>),
}

/// What Signature Version 4 signs with.
#[derive(PartialEq)]
pub struct Aws {
    pub region: Template,
    pub service: Template,
    pub access_key_id: Template,
    pub secret_access_key: Template,
    pub session_token: Option<Template>,
}

impl Aws {
    /// Whether `service` signs as S3 does. Others whose names start with `s3`, such as `s3vectors`, do not.
    pub fn is_s3(service: &str) -> bool {
        matches!(service.trim(), "s3" | "s3-object-lambda" | "s3-outposts" | "s3express")
    }
}

impl Authorization {
    pub const KEYS: [&str; 4] = ["bearer", "basic", "digest", "aws"];

    pub fn read(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        entry.at_most_one_of(&Self::KEYS);
        let bearer = reader.seeing_request(|| entry.get("bearer", |node| reader.credential(node)));
        let basic = entry.table("basic").and_then(|table| Self::basic(table, reader));
        let digest = entry.table("digest").and_then(|table| Self::digest(table, reader));
        let aws = entry.table("aws").and_then(|table| Aws::read(table, reader));
        bearer.map(Self::Bearer).or(basic).or(digest).or(aws.map(|aws| Self::Aws(aws.into())))
    }

    fn basic(table: Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        let table = table.allowing(&[keys::BASIC]);
        table.require("user", "\"name\"");
        let password = table.get("password", |node| reader.credential(node));
        Some(Self::Basic { user: table.get("user", |node| reader.credential(node))?, password })
    }

    fn digest(table: Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        let table = table.allowing(&[keys::BASIC]);
        table.require("user", "\"name\"");
        table.require("password", "\"{{ env.PASSWORD }}\"");
        let password = table.get("password", |node| reader.key(node));
        Some(Self::Digest { user: table.get("user", |node| reader.credential(node))?, password: password? })
    }
}

impl Aws {
    fn read(table: Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        let table = table.allowing(&[keys::AWS]);
        table.require("region", "\"us-east-1\"");
        table.require("service", "\"s3\"");
        table.require("access_key_id", "\"{{ env.AWS_ACCESS_KEY_ID }}\"");
        table.require("secret_access_key", "\"{{ env.AWS_SECRET_ACCESS_KEY }}\"");
        let [region, service] = ["region", "service"].map(|key| table.get(key, |node| reader.template(node)));
        let [access_key_id, session_token] =
            ["access_key_id", "session_token"].map(|key| table.get(key, |node| reader.credential(node)));
        let secret_access_key = table.get("secret_access_key", |node| reader.key(node))?;
        Some(Self {
            region: region?,
            service: service?,
            access_key_id: access_key_id?,
            secret_access_key,
            session_token,
        })
    }
}
