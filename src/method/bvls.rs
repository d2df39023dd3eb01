//! Bounded-variable least squares (Stark and Parker 1995), which is Lawson and Hanson's NNLS with bounds on both sides.
//!
//! The matrix is reduced once to its triangle `R`, the factor of its Gram matrix. A solve frees one variable at a time,
//! and keeps `R` triangular in the free ones by reflections and rotations. No step squares the condition number.
//!
//! Columns have the length 1 here, and variables the units that go with that. A solve is inlined into its caller, which
//! is compiled for the processor's vector instructions.

/// A column that is nearer than this to the span of the free ones is in it, as far as the arithmetic can tell.
const DEPENDENT: f64 = 1e-13;

/// A variable is freed only if that moves the residual by more than this share of the terms in it.
const RESOLVED: f64 = 4.0 * f64::EPSILON;

/// A point is accepted as it is if no step could move its residual by more than this share of those terms.
const SETTLED: f64 = 1e-12;

/// A solve begins with every variable free if no pivot is below the first, and if at most the second share of them
/// would then pass a bound. Holding a few is far less work than freeing the rest.
const REGULAR: f64 = 1e-8;
const FEW_OUTSIDE: f64 = 0.25;

/// Rows are taken so many entries at a time, and so many rows together.
const BLOCK: usize = 4;

/// The length of a row of the triangle: the variables, the right-hand side, and zeros up to a whole block.
#[inline(always)]
fn width(len: usize) -> usize {
    (len + 1).next_multiple_of(BLOCK)
}

/// What all right-hand sides share: `A = Q R D`, with the lengths of the columns in `D`.
pub struct SharedMatrix {
    pub row_count: usize,
    pub lengths: Vec<f64>,
    /// `A inverse(D)`, by columns.
    columns: Vec<f64>,
    /// `Q`, as the unit normals of reflections. Normal `k` begins at row `k`.
    normals: Vec<Vec<f64>>,
    /// `R` by rows.
    triangle: Vec<f64>,
}

impl SharedMatrix {
    /// `columns` are those of `A`.
    pub fn new(mut columns: Vec<f64>, row_count: usize) -> Self {
        let normalise = |column: &mut [f64]| {
            let length = Some(length(column)).filter(|&length| length > 0.0).unwrap_or(1.0);
            column.iter_mut().for_each(|entry| *entry /= length);
            length
        };
        let lengths: Vec<_> = columns.chunks_mut(row_count).map(normalise).collect();
        let len = lengths.len();
        let mut normals = Vec::<Vec<f64>>::new();
        let mut triangle = vec![0.0; row_count.min(len) * width(len)];
        for (number, column) in columns.chunks(row_count).enumerate() {
            let mut column = column.to_vec();
            reflect_by_all(&normals, &mut column);
            if number < row_count {
                let mut normal = column[number..].to_vec();
                column[number] = make_normal(&mut normal);
                normals.push(normal);
            }
            (0..normals.len()).for_each(|row| triangle[row * width(len) + number] = column[row]);
        }
        Self { row_count, lengths, columns, normals, triangle }
    }

    #[inline(always)]
    pub fn column(&self, number: usize) -> &[f64] {
        &self.columns[number * self.row_count..][..self.row_count]
    }

    /// The most by which the numbers of two columns differ that have entries in the same row.
    pub fn bandwidth(&self) -> usize {
        let of_row = |row: usize| {
            let mut used = (0..self.lengths.len()).filter(|&number| self.column(number)[row] != 0.0);
            used.next().map_or(0, |first| used.next_back().map_or(0, |last| last - first))
        };
        (0..self.row_count).map(of_row).max().unwrap_or(0)
    }

    /// Adds `A x` to `sum`, with `x` in the model's own units.
    #[inline(always)]
    pub fn add_product(&self, x: &[f64], sum: &mut [f64]) {
        for (number, (&x, &length)) in x.iter().zip(&self.lengths).enumerate() {
            if x != 0.0 {
                add_multiple(sum, x * length, self.column(number));
            }
        }
    }

    /// Sets `product` to `A' vector`.
    #[inline(always)]
    pub fn multiply_transposed(&self, vector: &[f64], product: &mut [f64]) {
        for (number, entry) in product.iter_mut().enumerate() {
            *entry = dot(self.column(number), vector) * self.lengths[number];
        }
    }

    /// Whether `x` is the solution. By convexity, no step moves the residual further than `|inverse(R') p|`, where `p`
    /// has the entries of `A' (A x - b)` that no bound holds back. `p` is overwritten.
    #[inline(always)]
    pub fn is_settled(&self, x: &[f64], b: &[f64], p: &mut [f64]) -> bool {
        let len = x.len();
        p.iter_mut().zip(&self.lengths).for_each(|(entry, length)| *entry /= length);
        for (number, row) in self.triangle.chunks(width(len)).enumerate() {
            let known = p[number] / row[number];
            p[number] = known;
            add_multiple(&mut p[number + 1..], -known, &row[number + 1..len]);
        }
        let terms = length(b) + x.iter().zip(&self.lengths).map(|(x, length)| (x * length).abs()).sum::<f64>();
        self.row_count >= len && p.iter().all(|entry| entry.is_finite()) && length(p) <= SETTLED * terms
    }
}

/// The memory for solves, one after another.
pub struct Bvls<'a> {
    matrix: &'a SharedMatrix,
    /// `R` by rows, with its columns in `order`. The next column is `Q' b`, less the held variables' share.
    rows: Vec<f64>,
    /// The variable at each position. The free ones come first.
    order: Vec<usize>,
    free_count: usize,
    /// By position: the negative gradient of half the objective, once the free variables are at their best.
    slopes: Vec<f64>,
    /// By position: where the free variables are at their best.
    targets: Vec<f64>,
    /// By variable.
    x: Vec<f64>,
    bounds: Vec<[f64; 2]>,
    normal: Vec<f64>,
    along_normal: Vec<f64>,
}

impl<'a> Bvls<'a> {
    pub fn new(matrix: &'a SharedMatrix) -> Self {
        let len = matrix.lengths.len();
        Self {
            matrix,
            rows: matrix.triangle.clone(),
            order: vec![0; len],
            free_count: 0,
            slopes: vec![0.0; len],
            targets: vec![0.0; len],
            x: vec![0.0; len],
            bounds: vec![[0.0; 2]; len],
            normal: Vec::new(),
            along_normal: vec![0.0; width(len)],
        }
    }

    /// Moves `x` from a point of the box to the solution, by freeing at most `max_steps` variables. Returns how many it
    /// has freed, and whether that was enough.
    #[inline(always)]
    pub fn solve(&mut self, b: &[f64], [lower, upper]: [&[f64]; 2], x: &mut [f64], max_steps: u64) -> (u64, bool) {
        self.begin(b, [lower, upper], x, max_steps);
        let size = length(b);
        let mut steps = self.free_count as u64;
        self.settle();
        // The slopes are updated step by step, and computed afresh before they have the last word.
        let is_done = loop {
            self.compute_slopes();
            let before = steps;
            while let Some(position) = self.choose(size) {
                steps += 1;
                if steps > max_steps {
                    break;
                }
                self.free(position);
                self.settle();
            }
            if steps == before || steps > max_steps {
                break steps <= max_steps;
            }
        };
        for (i, (x, &own)) in x.iter_mut().zip(&self.x).enumerate() {
            *x = match self.bounds[i] {
                [low, _] if own <= low => lower[i],
                [_, high] if own >= high => upper[i],
                _ => (own / self.matrix.lengths[i]).max(lower[i]).min(upper[i]),
            };
        }
        (steps.min(max_steps), is_done)
    }

    #[inline(always)]
    fn begin(&mut self, b: &[f64], [lower, upper]: [&[f64]; 2], x: &[f64], max_steps: u64) {
        let len = x.len();
        for (i, &length) in self.matrix.lengths.iter().enumerate() {
            self.order[i] = i;
            self.x[i] = x[i] * length;
            self.bounds[i] = [lower[i] * length, upper[i] * length];
        }
        self.rows.copy_from_slice(&self.matrix.triangle);
        self.normal.clear();
        self.normal.extend_from_slice(b);
        reflect_by_all(&self.matrix.normals, &mut self.normal);
        for (row, &entry) in self.rows.chunks_exact_mut(width(len)).zip(&self.normal) {
            row[len] = entry;
        }
        self.free_count = len;
        if len as u64 > max_steps || !self.is_mostly_inside() {
            self.free_count = 0;
            self.rows.chunks_exact_mut(width(len)).for_each(|row| row[len] -= dot(&row[..len], &self.x));
        }
    }

    /// Whether the solution without bounds is well determined, and passes only a few of them.
    #[inline(always)]
    fn is_mostly_inside(&mut self) -> bool {
        let len = self.x.len();
        if self.matrix.row_count < len || (0..len).any(|i| self.rows[i * width(len) + i].abs() < REGULAR) {
            return false;
        }
        self.compute_targets();
        let outside = self.targets.iter().zip(&self.bounds).filter(|(x, [lower, upper])| !(lower..=upper).contains(x));
        outside.count() as f64 <= FEW_OUTSIDE * len as f64
    }

    #[inline(always)]
    fn compute_targets(&mut self) {
        let (len, free) = (self.x.len(), self.free_count);
        for position in (0..free).rev() {
            let row = &self.rows[position * width(len)..][..=len];
            let others = dot(&row[position + 1..free], &self.targets[position + 1..free]);
            self.targets[position] = (row[len] - others) / row[position];
        }
    }

    /// Takes the free variables to their best values, and holds those that meet a bound on the way.
    #[inline(always)]
    fn settle(&mut self) {
        while let Some(blocked) = self.advance() {
            self.hold(blocked);
        }
    }

    #[inline(always)]
    fn compute_slopes(&mut self) {
        let (len, free) = (self.x.len(), self.free_count);
        self.slopes.fill(0.0);
        for row in self.rows.chunks_exact(width(len)).skip(free) {
            add_multiple(&mut self.slopes[free..], row[len], &row[free..len]);
        }
    }

    /// The position of the steepest variable that is worth freeing. Leaves its column below the free rows in `normal`.
    #[inline(always)]
    fn choose(&mut self, size: f64) -> Option<usize> {
        let len = self.x.len();
        let resolved = RESOLVED * self.x.iter().fold(size, |sum, x| sum + x.abs());
        loop {
            let mut best = (0.0, None);
            for position in self.free_count..len {
                let slope = self.slopes[position];
                if slope.abs() > best.0 && self.has_room(position, slope) {
                    best = (slope.abs(), Some(position));
                }
            }
            let position = best.1?;
            let mut slope = 0.0;
            let below = self.rows[self.free_count * width(len)..].chunks_exact(width(len));
            self.normal.resize(below.len(), 0.0);
            for (entry, row) in self.normal.iter_mut().zip(below) {
                *entry = row[position];
                slope += row[position] * row[len];
            }
            let distance = dot(&self.normal, &self.normal).sqrt();
            if distance > DEPENDENT && slope.abs() > resolved * distance && self.has_room(position, slope) {
                return Some(position);
            }
            self.slopes[position] = 0.0;
        }
    }

    #[inline(always)]
    fn has_room(&self, position: usize, slope: f64) -> bool {
        let variable = self.order[position];
        let [lower, upper] = self.bounds[variable];
        if slope > 0.0 { self.x[variable] < upper } else { self.x[variable] > lower }
    }

    /// Makes the variable that was chosen the last of the free ones.
    #[inline(always)]
    fn free(&mut self, position: usize) {
        let (len, own) = (self.x.len(), self.free_count);
        self.order.swap(own, position);
        self.slopes.swap(own, position);
        self.rows.chunks_exact_mut(width(len)).for_each(|row| row.swap(own, position));
        let pivot = make_normal(&mut self.normal);
        let below = &mut self.rows[own * width(len)..];
        reflect_rows(below, own / BLOCK * BLOCK, &self.normal, &mut self.along_normal);
        below.chunks_exact_mut(width(len)).for_each(|row| row[own] = 0.0);
        below[own] = pivot;
        add_multiple(&mut self.slopes[own..], -below[len], &below[own..len]);
        self.add_last_column(own, 1.0);
        self.free_count += 1;
    }

    /// Adds the share of the variable at `position`, the last in the triangle, to the right-hand side, with a sign.
    #[inline(always)]
    fn add_last_column(&mut self, position: usize, sign: f64) {
        let len = self.x.len();
        let x = sign * self.x[self.order[position]];
        self.rows.chunks_exact_mut(width(len)).take(position + 1).for_each(|row| row[len] += x * row[position]);
    }

    /// Moves the free variables towards their best values. Returns the position of one that stops them at its bound.
    #[inline(always)]
    fn advance(&mut self) -> Option<usize> {
        let free = self.free_count;
        self.compute_targets();
        let mut nearest = (1.0, None);
        for (position, &target) in self.targets[..free].iter().enumerate().rev() {
            let variable = self.order[position];
            let (x, [lower, upper]) = (self.x[variable], self.bounds[variable]);
            if target < lower || target > upper {
                let bound = if target < lower { lower } else { upper };
                let share = (bound - x) / (target - x);
                if share <= nearest.0 {
                    nearest = (share, Some((position, bound)));
                }
            }
        }
        let (share, blocked) = nearest;
        for (&variable, &target) in self.order[..free].iter().zip(&self.targets) {
            let (x, [lower, upper]) = (self.x[variable], self.bounds[variable]);
            self.x[variable] = if blocked.is_some() { x + share * (target - x) } else { target }.max(lower).min(upper);
        }
        let (position, bound) = blocked?;
        self.x[self.order[position]] = bound;
        Some(position)
    }

    /// Makes a free variable the first of those that are held.
    #[inline(always)]
    fn hold(&mut self, position: usize) {
        let (len, last) = (self.x.len(), self.free_count - 1);
        let width = width(len);
        self.order[position..=last].rotate_left(1);
        self.rows.chunks_exact_mut(width).take(last + 1).for_each(|row| row[position..=last].rotate_left(1));
        for number in position..last {
            let (upper, lower) = self.rows[number * width..][..2 * width].split_at_mut(width);
            let radius = (upper[number].powi(2) + lower[number].powi(2)).sqrt();
            let [cosine, sine] = [upper[number] / radius, lower[number] / radius];
            for (a, b) in upper[number..].iter_mut().zip(&mut lower[number..]) {
                (*a, *b) = (cosine * *a + sine * *b, cosine * *b - sine * *a);
            }
            lower[number] = 0.0;
        }
        self.add_last_column(last, -1.0);
        let row = &self.rows[last * width..][..width];
        self.slopes[last] = 0.0;
        add_multiple(&mut self.slopes[last..], row[len], &row[last..len]);
        self.free_count = last;
    }
}

/// Turns a vector into the unit normal of the reflection that takes it to its first axis, and returns where to.
#[inline(always)]
fn make_normal(vector: &mut [f64]) -> f64 {
    let image = -dot(vector, vector).sqrt().copysign(vector[0]);
    vector[0] -= image;
    let squared_length = -2.0 * image * vector[0];
    let inverse = if squared_length.is_normal() { squared_length.sqrt().recip() } else { 0.0 };
    vector.iter_mut().for_each(|entry| *entry *= inverse);
    image
}

/// Reflects the columns of some rows from the one with the number `first`. `along` is scratch, and as long as a row.
#[inline(always)]
fn reflect_rows(rows: &mut [f64], first: usize, normal: &[f64], along: &mut [f64]) {
    let width = along.len();
    let along = &mut along[first..];
    along.fill(0.0);
    let (blocks, rest) = normal.as_chunks::<BLOCK>();
    let (in_blocks, others) = rows.split_at(blocks.len() * BLOCK * width);
    for (rows, factors) in in_blocks.chunks_exact(BLOCK * width).zip(blocks) {
        let row = |number: usize| &rows[number * width + first..][..width - first];
        let (a, b, c, d) = (row(0), row(1), row(2), row(3));
        for i in 0..width - first {
            along[i] += (factors[0] * a[i] + factors[1] * b[i]) + (factors[2] * c[i] + factors[3] * d[i]);
        }
    }
    for (row, &factor) in others.chunks_exact(width).zip(rest) {
        add_multiple(along, factor, &row[first..]);
    }
    for (row, &factor) in rows.chunks_exact_mut(width).zip(normal) {
        add_multiple(&mut row[first..], -2.0 * factor, along);
    }
}

#[inline(always)]
fn reflect_by_all(normals: &[Vec<f64>], vector: &mut [f64]) {
    for (first, normal) in normals.iter().enumerate() {
        let along = dot(normal, &vector[first..]);
        add_multiple(&mut vector[first..], -2.0 * along, normal);
    }
}

#[inline(always)]
fn add_multiple(sum: &mut [f64], factor: f64, vector: &[f64]) {
    let vector = &vector[..sum.len()];
    for i in 0..sum.len() {
        sum[i] += factor * vector[i];
    }
}

/// Several sums side by side become vector instructions, in an order that is the same on every processor.
#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((blocks, rest), (other_blocks, other_rest)) = (a.as_chunks::<8>(), b[..a.len()].as_chunks::<8>());
    let mut sums = [0.0; 8];
    for block in 0..blocks.len() {
        for lane in 0..8 {
            sums[lane] += blocks[block][lane] * other_blocks[block][lane];
        }
    }
    let mut sum = ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
    for i in 0..rest.len() {
        sum += rest[i] * other_rest[i];
    }
    sum
}

/// It neither overflows nor underflows.
fn length(vector: &[f64]) -> f64 {
    let largest = vector.iter().fold(f64::MIN_POSITIVE, |largest, entry| entry.abs().max(largest));
    vector.iter().map(|entry| (entry / largest).powi(2)).sum::<f64>().sqrt() * largest
}
