//! Whether two documents differ at most in the order of their keys.

use super::{Printer, Scanner};

pub fn are_equivalent(one: &[u8], other: &[u8]) -> bool {
    let is_whole = |json| Scanner::new(json).is_some_and(|mut scanner| scanner.value() == Some(json));
    may_be_rearranged(one, other) && is_whole(one) && is_whole(other) && match_up(one, other).is_some()
}

/// A quick test that nearly every real change fails: both must be made of the same bytes.
fn may_be_rearranged(one: &[u8], other: &[u8]) -> bool {
    const BLOCK: usize = 4096;
    let squares = |block: &[u8]| i64::from(block.iter().map(|&byte| u32::from(byte).pow(2)).sum::<u32>());
    let changed = one.chunks(BLOCK).zip(other.chunks(BLOCK)).filter(|(one, other)| one != other);
    one.len() == other.len() && changed.map(|(one, other)| squares(one) - squares(other)).sum::<i64>() == 0
}

/// `Some` if the two values have equal trees.
fn match_up(one: &[u8], other: &[u8]) -> Option<()> {
    if one == other {
        return Some(());
    }
    let (mut one, mut other) = (Scanner::new(one)?, Scanner::new(other)?);
    match (one.peek()?, other.peek()?) {
        (b'[', b'[') => {
            let mut others = Vec::new();
            other.each_item(|other| other.value().map(|item| others.push(item)))?;
            let mut others = others.into_iter();
            one.each_item(|one| match_up(one.value()?, others.next()?))?;
            others.next().is_none().then_some(())
        }
        (b'{', b'{') => {
            let (fields, others) = (one.fields(Scanner::value)?, other.fields(Scanner::value)?);
            (fields.len() == others.len()).then_some(())?;
            fields.iter().try_for_each(|(name, field)| match_up(field, others.get(name)?))
        }
        _ => (printed(one)? == printed(other)?).then_some(()),
    }
}

fn printed(mut scanner: Scanner<'_>) -> Option<Vec<u8>> {
    let mut printer = Printer::default();
    printer.value(&mut scanner).map(|()| printer.json)
}
