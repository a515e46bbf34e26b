//! Each code's generator matrix, and the way from a column's slices back to its data.

use crate::crypto::stream;
use crate::field::{Matrix, add, combine, inverse, mul, pow, powers, reduce, solve, transpose, unit};
use crate::records::{Family, Params};
use blake3::Hasher;

pub struct Code {
    family: Family,
    generator: Matrix,
    /// m, if the message is precoded.
    pub degree: Option<usize>,
    pub alpha: usize,
    pub data: usize,
}

impl Code {
    pub fn new(Params { family, n, k, d, l, m }: Params) -> Self {
        let [n, k, d, l, m] = [n, k, d, l, m].map(usize::from);
        let systematic_if = |wanted, rows: Matrix| if wanted { transpose(&reduce(transpose(&rows))) } else { rows };
        let (generator, random) = match family {
            Family::Msr => (systematic_if(l == 0, msr(n, k, d, l, m)), k * (d - k + 1) - (k - l) * (d - k + 1 - m)),
            Family::Mbr | Family::AontMbr | Family::Mirror => {
                (systematic_if(l == 0, mbr(n, k, d, |r| r < l)), (0..l).map(|r| d - r).sum())
            }
            Family::WeakMbr => (mbr(n, k, d, |r| r == k - 1), d - k + 1),
            Family::Mbcr => (systematic_if(true, mbcr(n, k, d)), l * (d + n - l)),
            Family::Clay => (clay(n, k), 0),
        };
        let symbols = generator[0].len();
        let degree = [15, 17, 51, 85, 255].into_iter().find(|&m| family == Family::Mbcr && l > 0 && m >= symbols);
        Self { family, degree, alpha: generator.len() / n, data: symbols - random, generator }
    }

    /// Takes all nα slices of a column, so that every row of the generator is put to the test.
    pub fn decode(&self, slices: &[Vec<u8>]) -> Vec<u8> {
        let message = solve(&self.generator, slices);
        let (data, random) = message.split_at(self.data);
        match (self.family, self.degree) {
            (Family::WeakMbr, _) => unchain(data, random),
            (Family::AontMbr, _) => untransform(data.concat()),
            (_, Some(degree)) => unprecode(&message, degree)[random.len()..].concat(),
            _ => data.concat(),
        }
    }
}

fn triangle(size: usize) -> Vec<(usize, usize)> {
    (0..size).flat_map(|r| (r..size).map(move |c| (r, c))).collect()
}

/// What each of a symmetric matrix's `cells` is multiplied by in u · matrix · v.
fn bilinear(cells: &[(usize, usize)], u: &[u8], v: &[u8]) -> Vec<u8> {
    cells.iter().map(|&(r, c)| mul(u[r], v[c]) ^ if r == c { 0 } else { mul(u[c], v[r]) }).collect()
}

/// Each unknown in terms of the message, if those at `free` are the message and the sums in `zero` vanish.
fn complete(free: &[usize], zero: &[Vec<u8>], unknowns: usize) -> Matrix {
    let left: Matrix = free.iter().map(|&at| unit(unknowns, at)).chain(zero.iter().cloned()).collect();
    solve(&left, &(0..free.len()).map(|at| unit(free.len(), at)).collect::<Matrix>())
}

fn msr(n: usize, k: usize, d: usize, l: usize, m: usize) -> Matrix {
    let (alpha, i) = (d - k + 1, d + 2 - 2 * k);
    let cells = triangle(alpha);
    let phi = |node: usize| powers(pow(node + 1, 2).into(), alpha);
    let row = |node: usize, f: usize| {
        let first = bilinear(&cells, &phi(node), &phi(i + f));
        first.iter().copied().chain(first.iter().map(|&x| mul(x, node as u8 + 1))).collect()
    };
    let rows: Matrix = (0..(n + i) * alpha).map(|at| row(at / alpha, at % alpha)).collect();
    let hides = |a: usize, b: usize, at: usize| {
        let (r, c) = cells[at % cells.len()];
        if at < cells.len() { r < a } else { c + 1 < a || r < b }
    };
    let mut free: Vec<_> = (0..2 * cells.len()).filter(|&at| !hides(i, 0, at)).collect();
    free.sort_by_key(|&at| hides(l + i, m, at));
    let values = complete(&free, &rows[..i * alpha], 2 * cells.len());
    rows[i * alpha..].iter().map(|row| combine(row, &values)).collect()
}

fn mbr(n: usize, k: usize, d: usize, is_random: impl Fn(usize) -> bool) -> Matrix {
    let mut cells = triangle(d);
    cells.retain(|&(r, _)| r < k);
    cells.sort_by_key(|&(r, c)| (is_random(r), c >= k));
    let row = |j: usize, f: usize| bilinear(&cells, &powers(j + 1, d), &powers((j + 1 + f) % n + 1, d));
    (0..n * d).map(|at| row(at / d, at % d)).collect()
}

fn mbcr(n: usize, k: usize, d: usize) -> Matrix {
    let group = |g: usize| (0..k).map(|c| unit(k * (d + n - k), g * k + c)).collect::<Matrix>();
    let primary =
        |j: usize| [group(j), (k..d).map(|y| combine(&powers(j + 1, k), &group(n + y - k))).collect()].concat();
    let z = |j: usize, s: usize| combine(&(0..d).map(|c| inverse((d + s) ^ c)).collect::<Vec<_>>(), &primary(j));
    let role = |j: usize| (0..d).map(move |s| (j, s)).chain((0..n - 1).map(move |s| ((j + 1 + s) % n, n - 2 - s)));
    (0..n).flat_map(role).map(|(j, s)| z(j, s)).collect()
}

fn clay(n: usize, k: usize) -> Matrix {
    let q = n - k;
    let (nodes, alpha) = (n.next_multiple_of(q), q.pow(n.div_ceil(q) as u32));
    let uncoupled = |v: usize, z: usize| {
        let (x, y, weight) = (v % q, v / q, q.pow((v / q) as u32));
        let (digit, mut sum) = (z / weight % q, unit(nodes * alpha, v * alpha + z));
        if digit != x {
            sum[(y * q + digit) * alpha + z - digit * weight + x * weight] = 2;
        }
        sum
    };
    let absent = k * alpha..(nodes - q) * alpha;
    let mut zero: Matrix = absent.clone().map(|at| unit(nodes * alpha, at)).collect();
    for z in 0..alpha {
        let plane: Matrix = (0..nodes).map(|v| uncoupled(v, z)).collect();
        zero.extend((0..q).map(|e| combine(&(1..=nodes).map(|x| pow(x, e)).collect::<Vec<_>>(), &plane)));
    }
    let mut rows = complete(&(0..k * alpha).collect::<Vec<_>>(), &zero, nodes * alpha);
    rows.drain(absent);
    rows
}

fn unchain(data: &[Vec<u8>], random: &[Vec<u8>]) -> Vec<u8> {
    let mut hasher = Hasher::new_keyed(blake3::hash(&random.concat()).as_bytes());
    let mut plain = data.to_vec();
    for slice in &mut plain {
        add(slice, 1, &stream(&hasher, data[0].len()));
        hasher.update(slice);
    }
    plain.concat()
}

fn untransform(mut column: Vec<u8>) -> Vec<u8> {
    let mask = |target: &mut [u8], name: &str, source: &[u8]| {
        let mut hasher = Hasher::new_derive_key(&format!("regenfs 2026-12-24 aont-mbr {name}"));
        add(target, 1, &stream(hasher.update(source), target.len()));
    };
    let (left, right) = column.split_at_mut(32);
    mask(left, "H2", right);
    mask(right, "G", left);
    mask(left, "H1", right);
    column
}

fn unprecode(message: &[Vec<u8>], degree: usize) -> Matrix {
    let mut sums = message.to_vec();
    for (j, sum) in sums.iter_mut().enumerate() {
        // Dividing by Xʲ moves the lowest j runs to the top, and halves them.
        let (moved, half) = (j * sum.len() / degree, inverse(2));
        sum[..moved].iter_mut().for_each(|x| *x = mul(*x, half));
        sum.rotate_left(moved);
    }
    let left: Matrix = (0..sums.len()).map(|j| powers(pow(2, 255 / degree * j).into(), sums.len())).collect();
    solve(&left, &sums)
}

#[test]
fn the_test_vectors_of_the_codes_crate_are_in_this_format() {
    let vectors =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/crates/regenerating-codes/vectors.txt")).unwrap();
    let families = [
        ("msr", Family::Msr),
        ("mbr", Family::Mbr),
        ("mbcr", Family::Mbcr),
        ("weak-mbr", Family::WeakMbr),
        ("aont-mbr", Family::AontMbr),
        ("clay", Family::Clay),
        ("mirror", Family::Mirror),
    ];
    for (name, family) in families {
        let paragraphs: Vec<&str> =
            vectors.split("\n\n").filter(|text| text.starts_with(&format!("code {name} "))).collect();
        assert!(!paragraphs.is_empty(), "{name}");
        for paragraph in paragraphs {
            let heading = paragraph.lines().next().unwrap();
            let numbers: Vec<u8> = heading.split(' ').skip(2).map(|number| number.parse().unwrap()).collect();
            let [n, k, d, l, m] = numbers.try_into().unwrap();
            let code = Code::new(Params { family, n, k, d, l, m });
            let bytes_of = |word: &'static str| {
                let lines = paragraph.lines().filter(move |line| line.starts_with(word));
                lines.map(|line| hex::decode(line.rsplit(' ').next().unwrap()).unwrap())
            };
            let rows_of =
                |shard: Vec<u8>| shard.chunks(shard.len() / code.alpha).map(<[u8]>::to_vec).collect::<Vec<_>>();
            let slices: Vec<Vec<u8>> = bytes_of("shard").flat_map(rows_of).collect();
            assert!(code.decode(&slices) == bytes_of("data").next().unwrap(), "{heading}");
        }
    }
}
