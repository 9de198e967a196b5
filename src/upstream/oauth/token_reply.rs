//! What a token endpoint answered, in whichever way it says it.

use serde_json::Value;

use crate::common::content::{Content, Media};
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Secret;
use crate::config::Scope;
use crate::policy::is_transient_status;
use crate::upstream::call::reply::Reply;
use crate::upstream::decode;
use crate::upstream::decode::Shape;
use crate::upstream::http::transport::origin;

/// A token endpoint's reply, with the refresh token taken out of it.
pub struct TokenReply {
    pub reply: Reply,
    pub refresh_token: Option<Secret>,
    pub access_token: Option<String>,
    /// The OAuth error code.
    pub error: Option<String>,
}

impl TokenReply {
    pub fn new(mut reply: Reply, scope: &Scope) -> Self {
        let content = &reply.body.content;
        let text = String::from_utf8_lossy(&content.body);
        let as_json = serde_json::from_str(&text).ok().filter(Value::is_object);
        // Form-encoded replies come under any label.
        let as_form = || {
            (content.media != Media::Json && !text.trim().contains(' ')).then(|| decode::form(&text).ok())?
        };
        let Some(mut tree) = as_json.or_else(as_form) else {
            if text.contains("refresh_token") {
                reply.body.content = Content::text(String::new());
            }
            return Self { reply, refresh_token: None, access_token: None, error: None };
        };
        let is_at_top = tree["refresh_token"].is_string();
        let refresh_token = take_refresh_token(&mut tree, scope);
        let field = |name: &str| tree[name].as_str().filter(|text| !text.is_empty()).map(String::from);
        let (access_token, error) = (field("access_token"), field("error"));
        access_token.iter().chain(&field("id_token")).for_each(|token| scope.redactor().learn(token));
        reply.body = decode::Decoded::new(Shape::Json, Content::json(&tree));
        let mut answer = Self { reply, refresh_token, access_token, error };
        // An error may echo the request, or say what is wrong with each parameter, under the same name.
        let is_granted = answer.reply.status.is_success() && (is_at_top || !answer.says_it_failed());
        answer.refresh_token.take_if(|_| answer.access_token.is_none() && !is_granted);
        answer
    }

    /// Whether the grant is gone for good. GitHub, Slack, Fitbit and Strava each have their own words.
    pub fn is_revoked(&self) -> bool {
        let tree = self.reply.body.content.tree().unwrap_or_default();
        let code = self.error.as_deref().or(tree["errors"][0]["errorType"].as_str());
        let refused = matches!(code, Some("invalid_grant" | "bad_refresh_token" | "invalid_refresh_token"))
            || (tree["errors"][0]["field"] == "refresh_token" && tree["errors"][0]["code"] == "invalid");
        refused && self.access_token.is_none() && !self.reply.status.is_server_error()
    }

    pub fn says_it_failed(&self) -> bool {
        let tree = self.reply.body.content.tree().unwrap_or_default();
        !tree.is_object()
            || !tree["error"].is_null()
            || tree["ok"] == false
            || tree["errcode"].as_i64().is_some_and(|code| code != 0)
    }

    /// Why there is no token in it.
    pub fn failure(&self) -> Failure {
        let (reply, issuer) = (&self.reply, origin(&self.reply.url));
        if is_transient_status(reply.status) {
            return reply.status_failure();
        }
        let remedy = match self.error.as_deref() {
            Some("invalid_scope") => "check `oauth2.scope`",
            Some("unauthorized_client" | "unsupported_grant_type") => {
                "check `oauth2.grant`, and that the client may use it"
            }
            Some("invalid_client") => "check `oauth2.client_id`, `client_secret` and `client_auth`",
            _ if reply.status == 401 => "check `oauth2.client_id`, `client_secret` and `client_auth`",
            _ => "check `url` and the `oauth2` settings",
        };
        let said = reply.complaint().unwrap_or_else(|| "no `access_token`".into());
        FailureKind::Oauth
            .because(format!("the issuer {issuer} answered {} ({said}); {remedy}", reply.status))
    }
}

/// Removes `refresh_token` at every level, and gives the outermost.
fn take_refresh_token(tree: &mut Value, scope: &Scope) -> Option<Secret> {
    let own = tree.as_object_mut().and_then(|fields| fields.shift_remove("refresh_token"));
    let own = own.as_ref().and_then(Value::as_str).filter(|token| !token.is_empty());
    own.inspect(|token| scope.redactor().learn(token));
    let inner: Vec<_> = match tree {
        Value::Object(fields) => {
            fields.values_mut().filter_map(|field| take_refresh_token(field, scope)).collect()
        }
        Value::Array(items) => items.iter_mut().filter_map(|item| take_refresh_token(item, scope)).collect(),
        _ => Vec::new(),
    };
    own.map(|token| token.to_owned().into()).or(inner.into_iter().next())
}
