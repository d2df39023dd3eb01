//! How the device `auto` divides a batch between the CPU and a GPU, by their measured speeds.

use std::time::Duration;

/// A GPU is opened for a batch that the CPU would take so many seconds more to finish. A compilation cannot be broken
/// off, so none is begun in the last fraction of that.
const WORTH_OPENING: f64 = 1.0;
const WORTH_COMPILING: f64 = 0.4;

/// The GPU's first piece is what the CPU solves in so many seconds, since the CPU may have to take it back.
const FIRST_SECONDS: f64 = 0.01;

/// Each piece is at most so many times the one before, and takes at most so many seconds.
const GROWTH: usize = 4;
const MAX_SECONDS: f64 = 0.25;

/// A piece that takes less than this measures the GPU's latency, and not its speed.
const TELLING_SECONDS: f64 = 0.03;

/// A GPU with less than this share of the CPU's speed costs the CPU as much as it helps.
const LEAST_SHARE: f64 = 0.25;

/// Speeds are in instances a second.
#[derive(Default)]
pub struct Pace {
    cpu_speed: f64,
    gpu_speed: f64,
    last_piece: usize,
}

impl Pace {
    /// The CPU has solved so many instances while the GPU had none.
    pub fn note_cpu(&mut self, count: usize, time: Duration) {
        self.cpu_speed = self.cpu_speed.max(count as f64 / time.as_secs_f64());
    }

    pub fn is_worth_opening(&self, remaining: usize) -> bool {
        remaining as f64 >= WORTH_OPENING * self.cpu_speed
    }

    pub fn is_worth_compiling(&self, remaining: usize) -> bool {
        remaining as f64 >= WORTH_COMPILING * self.cpu_speed
    }

    /// The GPU has solved a piece. False if it is too slow to keep.
    pub fn note_gpu(&mut self, count: usize, time: Duration) -> bool {
        self.gpu_speed = count as f64 / time.as_secs_f64();
        self.last_piece = self.last_piece.max(count);
        time.as_secs_f64() < TELLING_SECONDS || self.gpu_speed >= LEAST_SHARE * self.cpu_speed
    }

    /// The GPU's next piece of what remains. At the end, both finish together.
    pub fn piece_len(&self, remaining: usize) -> usize {
        if self.last_piece == 0 {
            return ((FIRST_SECONDS * self.cpu_speed) as usize).clamp(1, remaining);
        }
        let share = remaining as f64 * self.gpu_speed / (self.gpu_speed + self.cpu_speed);
        (share.min(MAX_SECONDS * self.gpu_speed) as usize).min(GROWTH * self.last_piece).clamp(1, remaining)
    }

    /// How long a CPU with nothing else to do waits for a piece: about as long as it would take itself.
    pub fn patience(&self, count: usize) -> Duration {
        Duration::try_from_secs_f64(count as f64 / self.cpu_speed + TELLING_SECONDS).unwrap_or(Duration::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds and the GPU's share for ten million instances, on a CPU that solves a million a second.
    fn simulate(gpu_speed: f64, latency: f64) -> (f64, f64) {
        let (count, cpu_speed) = (10_000_000, 1e6);
        let mut pace = Pace::default();
        pace.note_cpu(100_000, Duration::from_secs_f64(0.1));
        let (mut remaining, mut on_gpu, mut seconds, mut is_kept) = (count, 0, 0.0, true);
        while remaining > 0 && is_kept {
            let piece = pace.piece_len(remaining);
            let time = latency + piece as f64 / gpu_speed;
            is_kept = pace.note_gpu(piece, Duration::from_secs_f64(time));
            remaining = (remaining - piece).saturating_sub((time * cpu_speed) as usize);
            on_gpu += piece;
            seconds += time;
        }
        (seconds + remaining as f64 / cpu_speed, on_gpu as f64 / count as f64)
    }

    #[test]
    fn a_fast_gpu_takes_most_an_equal_one_half_and_a_slow_one_is_dropped() {
        let (seconds, share) = simulate(5e7, 0.01);
        assert!(seconds < 0.4 && share > 0.95, "{seconds} {share}");
        let (seconds, share) = simulate(1e6, 0.01);
        assert!(seconds < 5.3 && share > 0.45, "{seconds} {share}");
        let (seconds, share) = simulate(1e5, 0.001);
        assert!(seconds < 10.01 && share < 0.002, "{seconds} {share}");
    }
}
