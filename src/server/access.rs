//! Who is calling, and what that caller may do.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::cross_origin::OriginGuard;
use super::problem::{Code, Problem};
use super::rate_limiter::{Quota, RateLimiter};
use crate::common::secret::Secret;
use crate::config::{ClientSettings, Config, Rate};
use crate::forward::Right;

/// The rules of one config. A reload makes a new guard.
pub struct Guard {
    pub origins: OriginGuard,
    admin: KeyRights,
    clients: Vec<Arc<Client>>,
    require_key: bool,
    limit: Option<Arc<RateLimiter>>,
}

pub struct Client {
    settings: ClientSettings,
    key_rights: KeyRights,
    limit: Option<Arc<RateLimiter>>,
}

/// A key, and its rights to the forwards by their names.
struct KeyRights {
    key: Arc<Secret>,
    rights: BTreeMap<Arc<str>, Right>,
}

impl KeyRights {
    /// The rights that the same key had `earlier` are carried over, for the requests that are under way.
    fn new(key: &Secret, config: &Config, may_use: impl Fn(&str) -> bool, earlier: Option<&Guard>) -> Self {
        let right =
            |name: &str| earlier.and_then(|guard| guard.right_of(key, name)).cloned().unwrap_or_default();
        let names = config.forwards.iter().map(|forward| &forward.name).filter(|name| may_use(name));
        Self { key: key.clone().into(), rights: names.map(|name| (name.clone(), right(name))).collect() }
    }

    /// Revokes the rights that this key no longer has under the next guard.
    fn revoke_all_but(&self, successor: &Guard) {
        let lost = self.rights.iter().filter(|(name, _)| successor.right_of(&self.key, name).is_none());
        lost.for_each(|(_, right)| right.revoke());
    }
}

#[derive(Clone)]
pub enum Caller {
    Anonymous,
    Client(Arc<Client>),
    Admin,
}

/// An unchanged limit is carried over, so that a reload hands out no new burst.
fn limit(
    rate: Option<Rate>,
    burst: Option<u32>,
    earlier: Option<&Arc<RateLimiter>>,
) -> Option<Arc<RateLimiter>> {
    let quota = Quota::new(rate?, burst)?;
    let kept = earlier.filter(|earlier| earlier.quota == quota).cloned();
    Some(kept.unwrap_or_else(|| RateLimiter::new(quota).into()))
}

fn count(limit: Option<&RateLimiter>, whose: &str) -> Result<(), Problem> {
    limit.map_or(Ok(()), RateLimiter::take).map_err(|wait| {
        Code::RateLimited
            .because(format!("this is over the {whose} `rate`; slow down, or raise it"))
            .retry_after(wait)
    })
}

impl Guard {
    /// `exposed` says that a listener can be reached from other machines.
    pub fn new(config: &Config, admin_key: Secret, exposed: bool, earlier: Option<&Self>) -> Self {
        let client = |settings: &ClientSettings| {
            let mut known = earlier.iter().flat_map(|guard| &guard.clients);
            let known = known.find(|client| client.settings.name == settings.name);
            let limit = limit(settings.rate, settings.burst, known.and_then(|client| client.limit.as_ref()));
            let key_rights =
                KeyRights::new(&settings.key, config, |name| settings.forward.is_match(name), earlier);
            Arc::new(Client { settings: settings.clone(), key_rights, limit })
        };
        let guard = Self {
            origins: OriginGuard::new(&config.server),
            admin: KeyRights::new(&admin_key, config, |_| true, earlier),
            clients: config.clients.iter().map(client).collect(),
            require_key: config.server.require_key.unwrap_or(exposed),
            limit: limit(config.server.rate, None, earlier.and_then(|guard| guard.limit.as_ref())),
        };
        earlier.iter().flat_map(|it| it.all_key_rights()).for_each(|old| old.revoke_all_but(&guard));
        guard
    }

    fn all_key_rights(&self) -> impl Iterator<Item = &KeyRights> {
        [&self.admin].into_iter().chain(self.clients.iter().map(|client| &client.key_rights))
    }

    fn right_of(&self, key: &Secret, name: &str) -> Option<&Right> {
        self.all_key_rights()
            .filter(|key_rights| *key_rights.key == *key)
            .find_map(|key_rights| key_rights.rights.get(name))
    }

    /// Like [`Self::admit`], for a request to the forward `name`. One of `keys` must have the right to it.
    pub fn admit_to_forward<'a>(
        &self,
        mut keys: impl Iterator<Item = Cow<'a, [u8]>>,
        name: &str,
    ) -> Result<(&Arc<Secret>, &Right), Problem> {
        let known =
            keys.find_map(|key| match self.clients.iter().find(|it| it.key_rights.key.matches(&key)) {
                Some(client) => Some((&client.key_rights, Some(client))),
                None => self.admin.key.matches(&key).then_some((&self.admin, None)),
            });
        let client = known.and_then(|(_, client)| client);
        count(client.as_ref().and_then(|client| client.limit.as_deref()), "client's")?;
        count(self.limit.as_deref(), "server's")?;
        let (key_rights, _) = known.ok_or_else(|| needs_key("a forward needs a key that freshd knows"))?;
        match (key_rights.rights.get(name), client) {
            (Some(right), _) => Ok((&key_rights.key, right)),
            (None, Some(client)) if !client.settings.forward.is_match(name) => {
                Err(Caller::Client(client.clone())
                    .refusal("this forward needs a key that allows it", "add it to that client's `forward`"))
            }
            (None, _) => Err(no_forward(name)),
        }
    }

    /// Checks a request and counts it against the rates. A wrong key counts too, which slows guessing.
    pub fn admit(&self, headers: &HeaderMap) -> Result<Caller, Problem> {
        if !headers.contains_key(AUTHORIZATION) {
            self.origins.check(headers)?;
        }
        let caller = self.identify(headers);
        if let Ok(Caller::Client(client)) = &caller {
            count(client.limit.as_deref(), "client's")?;
        }
        count(self.limit.as_deref(), "server's")?;
        caller
    }

    pub fn identify(&self, headers: &HeaderMap) -> Result<Caller, Problem> {
        let Some(header) = headers.get(AUTHORIZATION) else {
            return if self.require_key {
                Err(needs_key("this daemon answers only with a key"))
            } else {
                Ok(Caller::Anonymous)
            };
        };
        let bearer = header
            .as_bytes()
            .split_at_checked(7)
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        let key =
            bearer.ok_or_else(|| needs_key("the Authorization header has no bearer key"))?.1.trim_ascii();
        if self.admin.key.matches(key) {
            return Ok(Caller::Admin);
        }
        let client = self.clients.iter().find(|client| client.settings.key.matches(key));
        client.cloned().map(Caller::Client).ok_or_else(|| needs_key("this key is not known"))
    }
}

pub fn no_forward(name: &str) -> Problem {
    Code::NotFound.because(format!("there is no [forward.{name}]; `freshd status` lists the forwards"))
}

fn needs_key(why: &str) -> Problem {
    Code::Unauthorized.because(format!(
        "{why}; send `Authorization: Bearer KEY` with a client's key, or with the one in the state folder's admin.key"
    ))
}

impl Caller {
    pub fn may_read_secret(&self, key: &str) -> bool {
        match self {
            Self::Anonymous => false,
            Self::Client(client) => client.settings.read.is_match(key),
            Self::Admin => true,
        }
    }

    pub fn may_write(&self, key: &str) -> bool {
        match self {
            Self::Anonymous => false,
            Self::Client(client) => client.settings.write.is_match(key),
            Self::Admin => true,
        }
    }

    pub fn may_forward(&self, name: &str) -> bool {
        match self {
            Self::Anonymous => false,
            Self::Client(client) => client.key_rights.rights.contains_key(name),
            Self::Admin => true,
        }
    }

    pub fn check_read(&self, key: &str, is_secret: bool) -> Result<(), Problem> {
        if !is_secret || self.may_read_secret(key) {
            return Ok(());
        }
        Err(self.refusal(&format!("`{key}` is secret"), "add it to that client's `read`"))
    }

    pub fn check_write(&self, key: &str) -> Result<(), Problem> {
        if self.may_write(key) {
            return Ok(());
        }
        Err(self.refusal(
            &format!("changing `{key}` needs a key that allows it"),
            "add it to that client's `write`",
        ))
    }

    pub fn check_keyed(&self) -> Result<(), Problem> {
        if matches!(self, Self::Anonymous) { Err(needs_key("a change needs a key")) } else { Ok(()) }
    }

    pub fn check_admin(&self) -> Result<(), Problem> {
        match self {
            Self::Admin => Ok(()),
            _ => {
                Err(self.refusal("only the admin may do this", "use the key in the state folder's admin.key"))
            }
        }
    }

    fn refusal(&self, why: &str, remedy: &str) -> Problem {
        match self {
            Self::Client(client) => Code::Forbidden
                .because(format!("{why}, and this is the key of `{}`; {remedy}", client.settings.name)),
            _ => needs_key(why),
        }
    }
}
