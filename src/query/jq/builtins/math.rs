//! Builtins over numbers.
//!
//! The common functions come from the system's C library, as jq's do, so that even the last digit agrees.

use super::Native;
use crate::query::jq::value::{Number, Outcome, Value};

/// Filters that map their input, as a float, to a float.
macro_rules! of_input {
    ($($name:literal => $function:expr),* $(,)?) => {
        [$(native!($name, |input| Ok($function(float(&input)?).into()))),*]
    };
}

/// Filters of two floats. They take the second first, as `prelude.jq` passes them on in jq's order.
macro_rules! of_arguments {
    ($($name:literal => $function:expr),* $(,)?) => {
        [$(native!($name, |_, second, first| Ok($function(float(&first)?, float(&second)?).into()))),*]
    };
}

pub fn natives() -> Vec<Native> {
    let mut natives = vec![
        native!("nan", |_| Ok(f64::NAN.into())),
        native!("infinite", |_| Ok(f64::INFINITY.into())),
        native!("isnan", |input| Ok(input.is_nan().into())),
        native!("isinfinite", |input| Ok(input.as_float().is_some_and(f64::is_infinite).into())),
        native!("isnormal", |input| Ok(input.as_float().is_some_and(f64::is_normal).into())),
        native!("floor", |input| rounded(&input, f64::floor)),
        native!("ceil", |input| rounded(&input, f64::ceil)),
        native!("round", |input| rounded(&input, f64::round)),
        native!("trunc", |input| rounded(&input, f64::trunc)),
        native!("rint", |input| rounded(&input, f64::round_ties_even)),
        native!("nearbyint", |input| rounded(&input, f64::round_ties_even)),
        native!("fabs", |input| match number(&input)? {
            integer @ (Number::Int(_) | Number::Big(_)) => Ok(Value::Number(integer.absolute())),
            other => Ok(other.to_float().abs().into()),
        }),
        native!("lgamma_r", |input| {
            let (logarithm, sign) = libm::lgamma_r(float(&input)?);
            Ok(vec![logarithm.into(), i64::from(sign).into()].into())
        }),
    ];
    natives.extend(of_input! {
        "sin" => f64::sin, "cos" => f64::cos, "tan" => f64::tan,
        "asin" => f64::asin, "acos" => f64::acos, "atan" => f64::atan,
        "sinh" => f64::sinh, "cosh" => f64::cosh, "tanh" => f64::tanh,
        "exp" => f64::exp, "exp2" => f64::exp2, "exp10" => |power| 10_f64.powf(power), "expm1" => f64::exp_m1,
        "log" => f64::ln, "log2" => f64::log2, "log10" => f64::log10, "log1p" => f64::ln_1p,
        "gamma" => libm::lgamma,
    });
    natives.extend(of_arguments! {
        "_pow" => f64::powf, "_atan2" => f64::atan2, "_hypot" => f64::hypot,
        "_ldexp" => |number, power| libm::ldexp(number, power as i32),
        "_jn" => |order, number| libm::jn(order as i32, number),
        "_yn" => |order, number| libm::yn(order as i32, number),
    });
    natives
}

fn number(value: &Value) -> Outcome<&Number> {
    if let Value::Number(number) = value { Ok(number) } else { Err(value.fails("number required")) }
}

fn float(value: &Value) -> Outcome<f64> {
    number(value).map(Number::to_float)
}

fn rounded(value: &Value, round: fn(f64) -> f64) -> Outcome {
    Ok(Value::Number(number(value)?.rounded(round)))
}
