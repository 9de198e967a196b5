//! jq and JSONPath are right, or refused.
