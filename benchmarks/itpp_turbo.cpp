// IT++'s turbo equalizer with the (23,35) code, 2048 information bits and BPSK.
// usage: itpp_turbo METRIC EBN0_DB FRAMES ITERATIONS SEED TAP...
// prints: seconds bit_errors
#include <itpp/itcomm.h>

#include <chrono>
#include <cstdio>
using namespace itpp;

int main(int argc, char** argv) {
  const int K = 2048, memory = 4, N = 2 * (K + memory), L = argc - 6;
  const int frames = atoi(argv[3]), iterations = atoi(argv[4]);
  const double noise_var = N / (2.0 * K * pow(10, atof(argv[2]) / 10));
  vec h(L);
  for (int l = 0; l < L; l++) h(l) = atof(argv[6 + l]);
  const ivec generators = "023 035";
  Convolutional_Code code;
  code.set_generator_polynomials(generators, memory + 1);
  SISO siso;
  siso.set_map_metric(argv[1]);
  siso.set_generators(generators, memory + 1);
  siso.set_impulse_response(h);
  siso.set_noise(noise_var);
  RNG_reset(atoi(argv[5]));

  long errors = 0;
  const auto start = std::chrono::steady_clock::now();
  for (int frame = 0; frame < frames; frame++) {
    const bvec bits = randb(K), coded = code.encode_tail(bits);
    const ivec order = sort_index(randu(N));
    // IT++ starts and ends the channel trellis in the all-(+1) state.
    vec x = ones(N + 2 * (L - 1)), received = sqrt(noise_var) * randn(N + L - 1);
    for (int i = 0; i < N; i++) x(L - 1 + i) = 1 - 2 * int(coded(order(i)));
    for (int i = 0; i < N + L - 1; i++)
      for (int l = 0; l < L; l++) received(i) += h(l) * x(L - 1 + i - l);

    vec prior = zeros(N + L - 1), equalized, input(N), extrinsic, decided;
    const vec no_prior = zeros(K + memory);
    for (int t = 0; t < iterations; t++) {
      siso.equalizer(equalized, received, prior, true);
      for (int i = 0; i < N; i++) input(order(i)) = SISO::threshold(equalized(i), 50);
      siso.nsc(extrinsic, decided, input, no_prior, true);
      for (int i = 0; i < N; i++) prior(i) = SISO::threshold(extrinsic(order(i)), 50);
    }
    for (int i = 0; i < K; i++) errors += (decided(i) > 0) != bool(bits(i));
  }
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
  printf("%f %ld\n", seconds.count(), errors);
}
