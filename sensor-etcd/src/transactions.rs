//! Fits a list of writes to what etcd takes in a transaction.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message as _;

use crate::wire::{Operation, Span, Transaction};

/// etcd takes 1.5 MiB in a request, unless it is told otherwise.
pub const MAX_BYTES: usize = 1400 << 10;
/// So many are applied well within a call's time limit.
const MAX_OPERATIONS: usize = 3600;
/// etcd takes 128 operations in a transaction, less those of the transactions around it.
const NESTED: usize = 60;

/// The first key after this one.
fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

fn end_of(span: &Span) -> Vec<u8> {
    if span.end.is_empty() { successor(&span.key) } else { span.end.clone() }
}

/// The parts of a range that lie between the keys that are kept.
fn around(span: &Span, kept: &BTreeSet<Vec<u8>>) -> Vec<Span> {
    let end = end_of(span);
    let mut parts = Vec::new();
    let mut key = span.key.clone();
    for kept in kept.range(span.key.clone()..end.clone()) {
        parts.push(Span { key, end: kept.clone(), from: 0 });
        key = successor(kept);
    }
    if parts.is_empty() {
        return vec![span.clone()];
    }
    parts.push(Span { key, end, from: 0 });
    parts.retain(|part| part.key < part.end);
    parts
}

/// Operations that together do what these do one after another. etcd refuses a transaction that puts a
/// key twice, or that both puts and deletes one.
fn without_overlaps(operations: Vec<Operation>) -> Vec<Operation> {
    // Each key that is put and not deleted afterwards, with the place of its last put.
    let mut puts = BTreeMap::new();
    for (at, operation) in operations.iter().enumerate() {
        if let Some(put) = &operation.put {
            puts.insert(put.key.clone(), at);
        } else if let Some(span) = &operation.delete {
            puts.extract_if(span.key.clone()..end_of(span), |_, _| true).for_each(drop);
        }
    }
    let kept = puts.keys().cloned().collect();
    let mut separate = Vec::new();
    for (at, operation) in operations.into_iter().enumerate() {
        if let Some(span) = &operation.delete {
            let delete = |part| Operation { delete: Some(part), ..Operation::default() };
            separate.extend(around(span, &kept).into_iter().map(delete));
        } else if operation.put.as_ref().is_some_and(|put| puts.get(&put.key) == Some(&at)) {
            separate.push(operation);
        }
    }
    separate
}

/// Splits operations, in their order, into lists that each fit in a transaction with a few small ones
/// more. There is always one list. The error has the key of a value that fits in none.
pub fn split(operations: Vec<Operation>) -> Result<Vec<Vec<Operation>>, Vec<u8>> {
    let mut lists = Vec::new();
    let mut list = Vec::new();
    let mut bytes = 0;
    for operation in without_overlaps(operations) {
        let size = operation.encoded_len();
        if size > MAX_BYTES {
            return Err(operation.put.map(|put| put.key).unwrap_or_default());
        }
        if bytes + size > MAX_BYTES || list.len() == MAX_OPERATIONS {
            lists.push(std::mem::take(&mut list));
            bytes = 0;
        }
        bytes += size;
        list.push(operation);
    }
    lists.push(list);
    Ok(lists)
}

pub fn nested(operations: Vec<Operation>) -> Vec<Operation> {
    if operations.len() <= NESTED {
        return operations;
    }
    let nest = |some: &[Operation]| Operation {
        nested: Some(Transaction { condition: None, operations: some.to_vec() }),
        ..Operation::default()
    };
    operations.chunks(NESTED).map(nest).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    type Keys = BTreeMap<Vec<u8>, Vec<u8>>;

    fn deletes(operation: &Operation, key: &Vec<u8>) -> bool {
        operation.delete.as_ref().is_some_and(|span| (span.key.clone()..end_of(span)).contains(key))
    }

    fn applied(operations: &[Operation]) -> Keys {
        let mut keys =
            Keys::from(["a", "a/0", "a/1", "a/2", "a/3", "b"].map(|it| (it.into(), vec![])));
        for operation in operations {
            keys.retain(|key, _| !deletes(operation, key));
            keys.extend(operation.put.clone().map(|put| (put.key, put.value)));
        }
        keys
    }

    #[test]
    fn every_list_of_four_writes_keeps_its_effect_and_loses_its_overlaps() {
        let choices = [
            Operation::put("a/1", "x", 0),
            Operation::put("a/1", "y", 0),
            Operation::put("a/2", "z", 0),
            Operation::put("a/", "z", 0),
            Operation::delete("a/1"),
            Operation::delete_under("a/"),
        ];
        for number in 0..choices.len().pow(4) {
            let choose = |place| choices[number / choices.len().pow(place) % choices.len()].clone();
            let list = Vec::from_iter((0..4).map(choose));
            let separate = without_overlaps(list.clone());
            assert_eq!(applied(&separate), applied(&list), "{list:?}");
            for put in separate.iter().filter_map(|it| it.put.as_ref()) {
                let touches = |it: &&Operation| {
                    deletes(it, &put.key)
                        || it.put.as_ref().is_some_and(|other| other.key == put.key)
                };
                assert_eq!(separate.iter().filter(touches).count(), 1, "{list:?}");
            }
        }
    }

    #[test]
    fn a_list_is_split_by_its_bytes_and_by_its_length() {
        let lengths = |count, bytes| {
            let puts = (0..count).map(|at| Operation::put(&format!("{at}"), vec![0; bytes], 0));
            split(puts.collect()).map(|lists| Vec::from_iter(lists.iter().map(Vec::len)))
        };
        assert_eq!(lengths(0, 0), Ok(vec![0]));
        assert_eq!(lengths(5, 600 << 10), Ok(vec![2, 2, 1]));
        assert_eq!(lengths(4000, 1), Ok(vec![3600, 400]));
        assert_eq!(lengths(1, 1500 << 10), Err(b"0".to_vec()));
    }
}
