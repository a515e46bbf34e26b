//! The shards and messages are those of `vectors.txt`, which never changes.

use regenerating_codes::{Code, Scheme};

use crate::stripe::{SCHEMES, Stripe};

fn scheme_of(name: &str, numbers: [usize; 5]) -> Scheme {
    let [n, k, d, l, m] = numbers;
    match (name, l) {
        ("reed-solomon", 0) => Scheme::ReedSolomon { n, k },
        ("mirror", 0) => Scheme::Mirror,
        ("clay", 0) => Scheme::Clay { n, k },
        ("msr", 0) => Scheme::Msr { n, k, d },
        ("msr", _) => Scheme::SecretMsr { n, k, d, l, m },
        ("mbr", 0) => Scheme::Mbr { n, k, d },
        ("mbr", _) => Scheme::SecretMbr { n, k, d, l },
        ("mbcr", 0) => Scheme::Mbcr { n, k, t: n - d },
        ("mbcr", _) => Scheme::SecretMbcr { n, k, t: n - d, l },
        ("weak-mbr", 0) => Scheme::WeakMbr { n, k, d },
        ("aont-mbr", 0) => Scheme::AontMbr { n, k, d },
        _ => panic!("no such code: {name}"),
    }
}

/// The paragraph that the code and the inputs of `paragraph` give.
fn computed(paragraph: &str) -> (Scheme, String) {
    let lines =
        |word: &'static str| paragraph.lines().filter_map(move |line| line.strip_prefix(word)?.strip_prefix(' '));
    let numbers = |text: &str| text.split(' ').map(|number| number.parse().unwrap()).collect::<Vec<usize>>();
    let bytes = |word| hex::decode(lines(word).next().unwrap_or_default()).unwrap();
    let (name, parameters) = lines("code").next().unwrap().split_once(' ').unwrap();
    let scheme = scheme_of(name, numbers(parameters).try_into().unwrap());
    let stripe = Stripe::of(Code::new(scheme).unwrap(), bytes("data"), &bytes("random"));

    let is_input = |line: &&str| ["code", "data", "random"].iter().any(|word| line.starts_with(word));
    let mut text: Vec<String> = paragraph.lines().filter(is_input).map(String::from).collect();
    text.extend(
        stripe.shards.iter().enumerate().map(|(number, shard)| format!("shard {number} {}", hex::encode(shard))),
    );
    for line in lines("lost") {
        text.push(format!("lost {line}"));
        let lost = numbers(line);
        let available: Vec<usize> = (0..stripe.code.n()).filter(|number| !lost.contains(number)).collect();
        let inboxes = stripe.messages(|| stripe.code.plan_repair(&lost, &available, stripe.shard_len()).unwrap());
        for (to, mut inbox) in inboxes.into_iter().enumerate() {
            inbox.sort();
            text.extend(inbox.iter().map(|(from, message)| format!("message {from} {to} {}", hex::encode(message))));
        }
    }
    (scheme, text.join("\n"))
}

#[test]
fn every_scheme_gives_the_bytes_of_its_test_vector() {
    let mut schemes = Vec::new();
    for paragraph in include_str!("../../vectors.txt").trim_end().split("\n\n") {
        let (scheme, text) = computed(paragraph);
        assert!(text == paragraph, "{scheme:?}");
        schemes.push(scheme);
    }
    assert_eq!(schemes, SCHEMES);
}
