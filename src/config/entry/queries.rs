//! Compiles the jq programs and JSONPaths of a config, each distinct one once.

use std::sync::Arc;

use super::Reader;
use super::query_cache::remembered;
use crate::config::fault::{Fault, Parsed};
use crate::config::node::Node;
use crate::config::scalar;
use crate::query::{Checked, Jq, JsonPath};

impl Reader<'_> {
    pub fn jq(&self, node: &Node) -> Parsed<Jq> {
        let source = scalar::filled_text(node)?;
        let may_bind_it = source.contains("as") || source.contains("def");
        if source.contains("$item") && !may_bind_it && !self.offer().item {
            return Err(Fault::new("there is no `$item` here", "use it in an entry that has `for_each`"));
        }
        let checked = remembered(&self.queries().programs, source, |source| Ok(Jq::parse(source)?))?;
        Ok(self.accepted(node, checked))
    }

    pub fn jsonpath(&self, node: &Node) -> Parsed<Arc<JsonPath>> {
        let checked = remembered(&self.queries().paths, scalar::text(node)?.trim(), |source| {
            let Checked { query, flaw } = JsonPath::check(source)?;
            Ok(Checked { query: query.into(), flaw })
        })?;
        Ok(self.accepted(node, checked))
    }

    fn accepted<T>(&self, node: &Node, checked: Checked<T>) -> T {
        if let Some(flaw) = checked.flaw {
            self.fail_entry(node, flaw.into());
        }
        checked.query
    }
}
