% Writes the octave_odd_* samples beside it: octave write_octave_odd_samples.m
G = sparse([1 0 2; 0 3 0]);
Z = G * (1 + 2i);
mask = G > 1;
none = sparse(2, 3);
steps = 1:4;
note = 'text';
nested.G = G;
nested.note = note;
save_header_format_string('# Created by Octave');
for flag = {'v6', 'v7', 'hdf5'}
  save(['-' flag{1}], ['octave_odd_' flag{1} '.mat'], 'G', 'Z', 'mask', 'none', 'steps', 'note', 'nested');
end
save('-v4', 'octave_odd_v4.mat', 'G', 'Z', 'note');
unit = eye(3);
square = @(x) x ^ 2;
save('-hdf5', 'octave_odd_objects.mat', 'G', 'unit', 'square');
