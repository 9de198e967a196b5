//! jq programs, against jq itself.
