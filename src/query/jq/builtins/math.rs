//! Builtins over numbers.
//!
//! The common functions come from the system's C library, as jq's do, so that even the last digit agrees.

use jaq_core::box_iter::{flat_map_then_with, map_with};
use jaq_core::{Cv, ValXs};

use super::control::over_filters;
use super::{Data, Native};
use crate::query::jq::value::{Number, Outcome, Value};

/// Filters that map their input, as a float, to a float.
macro_rules! of_input {
    ($($name:literal => $function:expr),* $(,)?) => {
        [$(native!($name, |input| Ok($function(float(&input)?).into()))),*]
    };
}

/// Filters that ignore their input, and map two floats to one.
macro_rules! of_arguments {
    ($($name:literal => $function:expr),* $(,)?) => {
        [$(over_filters($name, 2, |call| for_each_pair(call, $function))),*]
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
        native!("_fma", |_, term, other, factor| Ok(float(&factor)?
            .mul_add(float(&other)?, float(&term)?)
            .into())),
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
        "pow" => f64::powf, "atan2" => f64::atan2, "hypot" => f64::hypot, "copysign" => f64::copysign,
        "fmin" => f64::min, "fmax" => f64::max, "fdim" => libm::fdim, "fmod" => libm::fmod,
        "remainder" => libm::remainder, "drem" => libm::remainder,
        "nextafter" => libm::nextafter, "nexttoward" => libm::nextafter,
        "ldexp" => scale, "scalbln" => scale,
        "scalb" => |number, power| if power.fract() == 0.0 { scale(number, power) } else { f64::NAN },
        "jn" => |order, number| libm::jn(order as i32, number),
        "yn" => |order, number| libm::yn(order as i32, number),
    });
    natives
}

/// jq goes through the second argument's outputs in its outer loop.
fn for_each_pair<'a>((mut context, input): Cv<'a, Data>, function: fn(f64, f64) -> f64) -> ValXs<'a, Value> {
    let (seconds, second_context) = context.pop_fun();
    let (firsts, first_context) = context.pop_fun();
    let seconds = seconds.run((second_context, input.clone()));
    flat_map_then_with(seconds, (first_context, input), move |second, call| {
        map_with(firsts.run(call), second, move |first, second| {
            Ok(function(float(&first?)?, float(&second)?).into())
        })
    })
}

fn scale(number: f64, power_of_two: f64) -> f64 {
    libm::ldexp(number, power_of_two as i32)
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
